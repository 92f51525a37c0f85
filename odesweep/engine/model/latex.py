"""A model's equations in LaTeX, for a notebook to typeset. They keep the form in which they were written."""

import ast
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from odesweep.engine.model.system import System
from odesweep.engine.reading.notation import GREEK, symbol
from odesweep.engine.reading.tokens import tokens

MOST_ROWS, MOST_VALUES, VALUES_A_ROW, MOST_TOKENS = 40, 40, 5, 160

# A label with any other command is not passed on, since TeX in a browser can make links and define macros.
_HARMLESS = {*GREEK, "varepsilon", "varphi", "vartheta", "mathrm", "mathcal", "mathbf", "mathit", "text", "frac"}
_HARMLESS |= {"hat", "bar", "tilde", "dot", "ell", "infty", "ast", "prime", "max", "min", "cdot", "times", "sqrt"}
_SIGNS = {ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge", ast.Eq: "=", ast.NotEq: r"\ne"}
_BRACKETS = {"abs": ("|", "|"), "floor": (r"\lfloor ", r"\rfloor "), "ceil": (r"\lceil ", r"\rceil ")}
COMPARISON, SUM, PRODUCT, POWER, ATOM = range(5)


def _text(words: str) -> str:
    safe = re.sub(r"[^\w .,;:+/()=-]", " ", words).replace("_", r"}\_\text{")
    return rf"\text{{{safe}}}"


def _number(value: float) -> tuple[str, int]:
    if value / math.pi in (1, 2, 4):  # as a traced function gives them
        return f"{value / math.pi:g}".replace("1", "") + r"\pi", PRODUCT
    digits, _, exponent = f"{value:.6g}".partition("e")
    if not exponent:
        return digits.replace("inf", r"\infty"), ATOM
    return rf"{digits} \times ".removeprefix(r"1 \times ") + f"10^{{{int(exponent)}}}", PRODUCT


def _label(label: str) -> str | None:
    inner = re.fullmatch(r"\$([\w\\{}^ ,.()*'+/-]+)\$", label)
    sound = inner and label.count("{") == label.count("}") and set(re.findall(r"\\([A-Za-z]*)", label)) <= _HARMLESS
    return f"{{{inner[1]}}}" if inner and sound else None


class _Formula:
    """Python's parser gives the tree, with a stand-in for each word so that none is a keyword. Nothing is run."""

    def __init__(self, text: str, labels: Mapping[str, str]) -> None:
        self.found, self.labels = list(tokens(text))[:-1], labels

    def latex(self) -> str:
        if len(self.found) > MOST_TOKENS:
            return _text("(too long to show)")
        words, looping = [], False
        for i, token in enumerate(self.found):
            keyword = token.text in ("for", "in", "if") and i and self.found[i - 1].kind != "sign"
            keyword = keyword or (token.text in ("for", "if") and i and self.found[i - 1].text in ")]")
            looping |= token.text == "for"
            plain = token.kind == "sign" and token.text != "∞"
            words.append(token.text.replace("^", "**") if plain or (keyword and looping) else f"w{i}")
        try:
            return self._set(ast.parse(" ".join(words), mode="eval").body)[0]
        except (SyntaxError, ValueError, AttributeError):
            return _text(" ".join(token.text for token in self.found))

    def _word(self, node: Any) -> str:
        return self.found[int(node.id[1:])].text

    def _at(self, node: ast.expr, least: int = COMPARISON) -> str:
        text, level = self._set(node)
        return text if level >= least else rf"\left({text}\right)"

    def _set(self, node: ast.expr) -> tuple[str, int]:
        """The LaTeX, and how tightly it binds."""
        match node:
            case ast.Name():
                kind, word = self.found[int(node.id[1:])].kind, self._word(node)
                if kind == "number":
                    return _number(float(word))
                name = _label(self.labels.get(word, "")) or symbol(word) or _text(word.strip("'\""))
                return r"\infty" if word == "∞" else name, ATOM
            case ast.UnaryOp(op=ast.USub()):
                return f"-{self._at(node.operand, PRODUCT)}", SUM
            case ast.UnaryOp():
                return self._set(node.operand)
            case ast.BinOp(op=ast.Add()):
                return f"{self._at(node.left, SUM)} + {self._at(node.right, SUM)}", SUM
            case ast.BinOp(op=ast.Sub()):
                return f"{self._at(node.left, SUM)} - {self._at(node.right, PRODUCT)}", SUM
            case ast.BinOp(op=ast.Mult()):
                left, level = self._set(node.left)
                negated = level == SUM and not isinstance(getattr(node.left, "op", None), ast.Add | ast.Sub)
                right = self._at(node.right, PRODUCT)
                sign = (
                    r" \cdot "
                    if right[0].isdigit() or right.startswith((r"\text", r"\frac")) or r"\text" in left
                    else r"\,"
                )
                return (left if negated else self._at(node.left, PRODUCT)) + sign + right, SUM if negated else PRODUCT
            case ast.BinOp(op=ast.Div()):
                return rf"\frac{{{self._at(node.left)}}}{{{self._at(node.right)}}}", POWER
            case ast.BinOp(op=ast.Pow()):
                return f"{{{self._at(node.left, ATOM)}}}^{{{self._at(node.right)}}}", POWER
            case ast.Compare():
                pairs = zip(node.ops, node.comparators, strict=True)
                rest = "".join(f" {_SIGNS[type(op)]} {self._at(x, SUM)}" for op, x in pairs)
                return self._at(node.left, SUM) + rest, COMPARISON
            case ast.Subscript():
                indices = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
                return f"{self._at(node.value)}[{', '.join(map(self._at, indices))}]", ATOM
            case ast.Call():
                return self._call(self._word(node.func), node.args)
        raise ValueError(node)

    def _call(self, name: str, args: list[ast.expr]) -> tuple[str, int]:
        if isinstance(loop := args[0], ast.GeneratorExp):
            ranges = [x for each in loop.generators for x in self._range(each)]
            return rf"\{name}_{{{','.join(ranges)}}} {self._at(loop.elt, PRODUCT)}", COMPARISON
        texts = list(map(self._at, args))
        if name == "where":
            return (
                rf"\begin{{cases}} {texts[1]} & \text{{if }} {texts[0]} \\ {texts[2]} & \text{{else}} \end{{cases}}",
                SUM,
            )
        if name == "sqrt":
            return rf"\sqrt{{{texts[0]}}}", POWER
        opening, closing = _BRACKETS.get(name, ("(", ")"))
        head = "" if name in _BRACKETS else rf"\operatorname{{{name}}}"
        return rf"{head}\left{opening}{', '.join(texts)}\right{closing}", ATOM

    def _range(self, loop: ast.comprehension) -> Iterator[str]:
        yield rf"{self._at(loop.target)} \in {self._at(loop.iter)}"
        yield from (rf"\,{self._at(test)}" for test in loop.ifs)


def model_latex(system: System) -> str:
    file, labels = system.file, {name: system.entries[name].label for name in system.homes}

    def tex(formula: Any) -> str:
        if isinstance(formula, int | float):
            return _number(formula)[0]
        if isinstance(formula, list) and len(formula) <= 6 and all(isinstance(x, int | float | str) for x in formula):
            return rf"\left({', '.join(map(tex, formula))}\right)"
        return _Formula(formula, labels).latex() if isinstance(formula, str) else _text("(a table of values)")

    def key(text: str) -> str:
        return tex(re.sub(r"\s+in\s+\w+", "", text))

    rows = [rf"\frac{{d{key(x)}}}{{dt}} &= {tex(y)}" for x, y in list(file.equations.items())[:MOST_ROWS]]
    rows += [f"{key(x)} &= {tex(y.value)}" for x, y in list(file.definitions.items())[: MOST_ROWS - len(rows)]]
    if (more := len(file.equations) + len(file.definitions) - len(rows)) > 0:
        rows.append(f"&{_text(f'and {more:,} more')}")
    for name, event in list(file.events.items())[:MOST_ROWS]:
        times = event.at if isinstance(event.at, list) else [event.at]
        dated = [_text(x) if isinstance(x, str) and re.match(r"\d{4}-\d\d-", x) else tex(x) for x in times[:6]]
        when = rf"\text{{when }} {tex(event.when)}" if event.at is None else rf"\text{{at }} t = {', '.join(dated)}"
        when += r", \dots" * (len(times) > 6)
        for word, value in ("every", event.every), ("until", event.until), ("after", event.after):
            when += "" if value is None else rf"\text{{, {word} }} {tex(value)}"
        changes = r",\; ".join(rf"{key(x)} \gets {tex(y)}" for x, y in list(event.set.items())[:6])
        rows.append(
            rf"{_text(name)} &: {when}" + r"\text{, once}" * event.once + rf"\text{{: }} {changes}" * bool(changes)
        )
    for suffix, section in ("(0)", file.states), ("", file.parameters):
        values = [f"{key(x)}{suffix} = {tex(y.value)}" for x, y in list(section.items())[:MOST_VALUES]]
        rows += ["&" + r",\quad ".join(values[i : i + VALUES_A_ROW]) for i in range(0, len(values), VALUES_A_ROW)]
    return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"
