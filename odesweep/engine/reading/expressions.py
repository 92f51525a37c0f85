"""Parses a user's formula into the expression graph. The text is never executed."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from odesweep.engine.reading.document import MINUS_SIGNS, Place
from odesweep.engine.reading.functions import FUNCTIONS, Function, Misuse
from odesweep.errors import InputError, suggest
from odesweep.kernels.symbolic.graph import ONE, TIME, Node, apply, number

DEEPEST_NESTING = 128  # brackets and operators open at once
LONGEST_EXPRESSION = 200_000  # characters

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_RAISED}][^\W{_RAISED}]*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<raised>⁻?[{_RAISED}]+)|(?P<sign>\*\*|[<>=!]=|\S)"
)
_TYPESET = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∙•∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u2060\u2061\u2062\xad", " ")
    | {"ˆ": "^"}
)
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}
_ARITHMETIC = {"+": ("add", 1), "-": ("sub", 1), "*": ("mul", 2), "/": ("div", 2), "^": ("pow", 4)}
_UNARY = 3  # tighter than a product, looser than a power
_COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne", ">": "lt", ">=": "le"}


# What people bring from other languages. The nearest name would mislead: log is not log10.
_HABITS = {
    "ln": "Write 'log', which is natural.",
    "log10": "Write log(x) / log(10).",
    "log2": "Write log(x) / log(2).",
    "pow": "Write a ^ b.",
    "e": "Write exp(x) for e ^ x, or declare the name.",
    **dict.fromkeys(("np", "numpy", "math"), "Write the function alone, as in exp(x)."),
    **dict.fromkeys(("if", "ifelse"), "Write where(condition, a, b)."),
}


BUILT_IN_NAMES = {"t": TIME, "pi": number(math.pi), "π": number(math.pi)}


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


def _tokens(text: str) -> Iterator[_Token]:
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        if match.lastgroup == "raised":
            yield _Token("sign", "^", match.start())
            yield _Token("number", _folded(match[0]).translate(_TYPESET), match.start())
        else:
            yield _Token(match.lastgroup or "", _SPELLINGS.get(match[0], match[0]), match.start())
    yield _Token("end", "", len(text))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name)


def spelled(name: str, known: Mapping[str, object]) -> str | None:
    """The known name that is meant. PDFs have their own mu, phi and italic letters, which look the same."""
    if name in known:
        return name
    alike = [other for other in known if _folded(other) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def words(text: str, functions: Mapping[str, Function] = FUNCTIONS) -> list[_Token]:
    """The names in a formula, but for those of the functions that it calls."""
    tokens = list(_tokens(text[:LONGEST_EXPRESSION]))
    calls = [
        i for i, (token, following) in enumerate(pairwise(tokens)) if following.text == "(" and token.text in functions
    ]
    skipped = {*calls, *(i + 2 for i in calls if functions[tokens[i].text].names is not None)}
    return [token for i, token in enumerate(tokens) if token.kind == "name" and i not in skipped]


def parse_all(
    texts: Mapping[str, str], names: Mapping[str, Node], place: Place, functions: Mapping[str, Function] = FUNCTIONS
) -> dict[str, Node]:
    """Parse formulas that may use each other, in any order.

    Where one has the name of something in `names` that changes, that thing is meant, as in I = "final(I)".
    """
    own = {name: text for name, text in texts.items() if name not in names}
    shadowed = {name for name, text in texts.items() if name in names and text.strip() != name and names[name].static}
    needs = {}
    for name, text in texts.items():
        tokens = words(text, functions)
        if clash := next((token for token in tokens if token.text in shadowed and token.text != name), None):
            fault = f"{clash.text} is both in the model and in this section"
            raise (place / name).error(fault, f"Rename the {clash.text} in this section.", text, clash.column)
        needs[name] = [other for token in tokens if token.text not in names and (other := spelled(token.text, own))]
    # Those not yet parsed stand in the scope too, so that a misspelling of one finds it.
    scope, parsed = dict.fromkeys(own, ONE) | dict(names), {}
    for name in in_order(needs, place):
        parsed[name] = parse(texts[name], scope, place / name, functions)
        if name in own:
            scope[name] = parsed[name]
    return {name: parsed[name] for name in texts}


def in_order(needs: Mapping[str, list[str]], place: Place) -> list[str]:
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise (place / cycle[0]).error(
            f"a cycle: {' needs '.join(cycle[:12])}", "Write one of them without the others."
        ) from None


def parse(text: str, names: Mapping[str, Node], place: Place, functions: Mapping[str, Function] = FUNCTIONS) -> Node:
    if len(text) > LONGEST_EXPRESSION:
        raise place.error(f"longer than the limit of {LONGEST_EXPRESSION:,} characters", "Split it into definitions.")
    return _Parser(text, names, functions, place).whole()


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Node], functions: Mapping[str, Function], place: Place) -> None:
        self.text, self.names, self.functions, self.place = text, names, functions, place
        self.stream = _tokens(text)
        self.next = next(self.stream)
        self.depth = 0
        self.branches = 0  # how many calls of `where` are open: a branch that is not taken need not be finite

    def take(self) -> _Token:
        token, self.next = self.next, next(self.stream, self.next)
        return token

    def error(self, token: _Token, fault: str, remedy: str) -> InputError:
        return self.place.error(fault, remedy, self.text, token.column)

    def whole(self) -> Node:
        node = self.comparison()
        if self.next.kind != "end":
            raise self.unexpected(self.next, after_value=True)
        return node

    def comparison(self) -> Node:
        left, result = self.arithmetic(1), None
        while self.next.text in _COMPARISONS:  # a < x < b means both
            sign, right = self.take().text, self.arithmetic(1)
            test = apply(_COMPARISONS[sign], *((right, left) if ">" in sign else (left, right)))
            left, result = right, test if result is None else result * test
        return left if result is None else result

    def arithmetic(self, least: int) -> Node:
        self.depth += 1
        if self.depth > DEEPEST_NESTING:
            fault = f"nested too deeply: the limit is {DEEPEST_NESTING} levels"
            raise self.error(self.next, fault, "Move the inner parts into [definitions].")
        left = self.operand()
        while self.next.text in _ARITHMETIC and _ARITHMETIC[self.next.text][1] >= least:
            sign = self.take()
            op, level = _ARITHMETIC[sign.text]
            right = self.arithmetic(_UNARY if op == "pow" else level + 1)
            if op == "div" and right is number(0) and not self.branches:
                raise self.error(sign, "a division by zero", "Change the denominator.")
            left = self.finite(sign, apply(op, left, right), left, right)
        self.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.take()
        if token.kind == "number":
            return self.finite(token, number(float(token.text)))
        if token.text == "∞" and self.names:
            return number(math.inf)
        if token.text in ("-", "+"):
            value = self.arithmetic(_UNARY)
            return -value if token.text == "-" else value
        if token.text == "(":
            value = self.comparison()
            self.close(token)
            return value
        if token.kind != "name":
            raise self.unexpected(token, after_value=False)
        return self.call(token) if self.next.text == "(" else self.name(token)

    def name(self, token: _Token) -> Node:
        for scope in self.names, BUILT_IN_NAMES if self.names else {}:
            if found := spelled(token.text, scope):
                return scope[found]
        if token.text in self.functions:
            usage = f"{token.text}({self.functions[token.text].usage})"
            raise self.error(token, f"{token.text} is a function", f"Write {usage}, or declare the name.")
        if not self.names:
            raise self.error(token, "a number is needed here", 'Give a number, or arithmetic such as "1 / 14".')
        remedy = _HABITS.get(token.text) or suggest(token.text, self.names)
        raise self.error(token, f"unknown name {token.text!r}", remedy)

    def call(self, token: _Token) -> Node:
        if token.text not in self.functions:
            if token.text in self.names:
                remedy = f"Write {token.text} * (...) for a product, and plain {token.text} for {token.text}(t)."
                raise self.error(token, f"{token.text} is not a function", remedy)
            remedy = _HABITS.get(token.text) or suggest(token.text, self.functions)
            raise self.error(token, f"unknown function {token.text!r}", remedy)
        function, opening = self.functions[token.text], self.take()
        self.branches += token.text == "where"
        args = [self.comparison() if function.names is None else self.named(function.usage, function.names)]
        while self.next.text == ",":
            self.take()
            args.append(self.comparison())
        self.close(opening)
        self.branches -= token.text == "where"
        wanted = function.usage.split(", ")
        if len(args) < 2 if wanted[-1] == "..." else len(args) != len(wanted):
            over_time = {"max": " For the largest over time, write peak(x).", "min": " Over time it is -peak(-x)."}
            hint = over_time.get(token.text, "") if "peak" in self.functions else ""
            raise self.error(token, "the wrong number of arguments", f"Write {token.text}({function.usage}).{hint}")
        try:
            return self.finite(token, function.build(*args), *args)
        except Misuse as misuse:
            raise self.error(token, *misuse.args) from None

    def named(self, kind: str, names: Mapping[str, Node]) -> Node:
        token = self.take()
        if (found := spelled(token.text, names)) is None:
            remedy = suggest(token.text, names) if names else f"Add one to the model, as [{kind}s.name]."
            raise self.error(token, f"the model has no {kind} {token.text[:60]!r}", remedy)
        return names[found]

    def close(self, opening: _Token) -> None:
        if self.next.kind == "end":
            raise self.error(opening, "this bracket is never closed", "Add the missing ).")
        if self.next.text != ")":
            raise self.unexpected(self.next, after_value=True)
        self.take()

    def finite(self, token: _Token, node: Node, *args: Node) -> Node:
        """Only what is made from a written ∞ may be infinite or undefined."""
        if not (self.branches or math.isfinite(node.value)) and all(math.isfinite(arg.value) for arg in args):
            raise self.error(token, f"this gives {node.value}", "Change it to something finite.")
        return node

    def unexpected(self, token: _Token, after_value: bool) -> InputError:
        if token.kind == "end":
            return self.error(token, "the formula ends too early", "Complete it.")
        if token.text in ("if", "?"):
            remedy = _HABITS["if"]
        elif token.text in ("and", "or", "&", "|"):
            remedy = "Write (a) * (b) for 'and', max(a, b) for 'or', or a range as 10 < t < 20."
        elif after_value and (token.kind != "sign" or token.text == "("):
            remedy = "An operator is missing before it. Write * for a product."
        else:
            remedy = {
                "%": "Write mod(a, b).",
                "=": "Give the right-hand side alone, or == to compare.",
                ",": "Write decimals with a point.",
                ")": "Check that the brackets match, and that nothing is missing before this one.",
            }.get(token.text, "Formulas have numbers, names, functions, round brackets, + - * / ^ and comparisons.")
        return self.error(token, f"unexpected {token.text[:40]!r}", remedy)
