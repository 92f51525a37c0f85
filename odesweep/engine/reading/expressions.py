"""The grammar of formulas: numbers, names, operators and calls. The text is never executed."""

import math
from collections.abc import Callable, Mapping
from functools import partial

from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.functions import Function
from odesweep.engine.reading.indexed import Call, Choice, Site, Value, chained, settled
from odesweep.engine.reading.tokens import Fault, Token, spelled, tokens
from odesweep.errors import suggest
from odesweep.kernels.symbolic.graph import ONE, TIME, Node, apply, number

DEEPEST_NESTING = 128  # brackets and operators open at once

_ARITHMETIC = {"+": ("add", 1), "-": ("sub", 1), "*": ("mul", 2), "/": ("div", 2), "^": ("pow", 4)}
_UNARY = 3  # tighter than a product, looser than a power
COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne", ">": "lt", ">=": "le"}

# What people bring from other languages. The nearest name would mislead: log is not log10.
_HABITS = {
    "ln": "Write 'log', which is natural.",
    "log10": "Write log(x) / log(10).",
    "log2": "Write log(x) / log(2).",
    "pow": "Write a ^ b.",
    "e": "Write exp(x) for e ^ x, or declare the name.",
    **dict.fromkeys(("np", "numpy", "math"), "Write the function alone, as in exp(x)."),
    **dict.fromkeys(("if", "ifelse"), "Write where(condition, a, b)."),
    **dict.fromkeys(("len", "length", "dim"), "Write size(age) for the number of groups in a dimension."),
    "mean": "Over groups, write sum(x) / size(age). Over time it is an output.",
    **dict.fromkeys(("sum", "size"), "It runs over a dimension. Declare one in [dimensions]."),
}
_STRAYS = {
    "%": "Write mod(a, b).",
    "=": "Give the right-hand side alone, or == to compare.",
    ",": "Write decimals with a point.",
    ":": "For a part of a dimension, write sum(I[b] for b in age if b <= 2).",
    "@": "Write a product with a matrix as sum(C[age, b] * I[b] for b in age).",
    "[": "Square brackets pick an element, after a name that has [dimensions]. Group with round ones.",
    **dict.fromkeys(")]", "Check that the brackets match, and that nothing is missing before this one."),
}
_HOMES = {"event": "model", "scenario": "study"}  # of what a function takes by its name

BUILT_IN_NAMES = {"t": TIME, "pi": number(math.pi), "π": number(math.pi)}


class Parser:
    """With no names it reads arithmetic alone."""

    def __init__(self, text: str, names: Mapping[str, Node], functions: Mapping[str, Function]) -> None:
        self.text, self.names, self.functions = text, names, functions
        self.tokens, self.cursor = list(tokens(text)), 0
        self.depth = 0
        self.branches = 0  # how many calls of `where` are open

    @property
    def next(self) -> Token:
        return self.tokens[self.cursor]

    def ahead(self, count: int) -> Token:
        return self.tokens[min(self.cursor + count, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.next
        self.cursor += token.kind != "end"
        return token

    def site(self, token: Token) -> Site:
        return Site(token, self.branches > 0)

    def built(self, token: Token, build: Callable[..., Node], *args: Value) -> Value:
        if len(nodes := [arg for arg in args if isinstance(arg, Node)]) == len(args):
            return self.site(token).built(build, *nodes)
        return settled((Choice if token.text == "where" else Call)(self.site(token), build, args))

    def combined(self, sign: Token, op: str, left: Value, right: Value) -> Value:
        if isinstance(left, Node) and isinstance(right, Node):
            return self.site(sign).applied(op, left, right)
        if op in ("add", "sub", "mul", "div"):
            return chained(self.site(sign), op, left, right)
        return Call(self.site(sign), partial(apply, op), [left, right])

    def whole(self) -> Value:
        value = self.comparison()
        if self.next.kind != "end":
            raise self.unexpected(self.next, after_value=True)
        return value

    def comparison(self) -> Value:
        left, result = self.compared(None), None
        while self.next.text in COMPARISONS:  # a < x < b means both
            sign, right = self.take(), self.compared(left)
            test = self.combined(sign, COMPARISONS[sign.text], *((right, left) if ">" in sign.text else (left, right)))
            left, result = right, test if result is None else self.combined(sign, "mul", result, test)
        return left if result is None else result

    def compared(self, left: Value | None) -> Value:
        return self.arithmetic(1)

    def arithmetic(self, least: int) -> Value:
        self.enter(1)
        left = self.operand()
        while self.next.text in _ARITHMETIC and _ARITHMETIC[self.next.text][1] >= least:
            sign = self.take()
            op, level = _ARITHMETIC[sign.text]
            left = self.combined(sign, op, left, self.arithmetic(_UNARY if op == "pow" else level + 1))
        self.depth -= 1
        return left

    def enter(self, levels: int) -> None:
        self.depth += levels
        if self.depth > DEEPEST_NESTING:
            fault = f"nested too deeply: the limit is {DEEPEST_NESTING} levels"
            raise Fault(self.next, fault, "Move the inner parts into [definitions].")

    def operand(self) -> Value:
        token = self.take()
        if token.kind == "number":
            return self.site(token).finite(number(float(token.text)))
        if token.text == "∞" and self.names:
            return number(math.inf)
        if token.text in ("-", "+"):
            value = self.arithmetic(_UNARY)
            if token.text == "+":
                return value
            return -value if isinstance(value, Node) else chained(self.site(token), "neg", value, ONE)
        if token.text == "(":
            value = self.comparison()
            self.close(token)
            return value
        if token.kind != "name":
            raise self.unexpected(token, after_value=False)
        return self.call(token) if self.next.text == "(" else self.name(token)

    def name(self, token: Token) -> Value:
        for scope in self.names, BUILT_IN_NAMES if self.names else {}:
            if found := spelled(token.text, scope):
                return scope[found]
        if token.text in self.functions:
            usage = f"{token.text}({self.functions[token.text].usage})"
            raise Fault(token, f"{token.text} is a function", f"Write {usage}, or declare the name.")
        if not self.names:
            raise Fault(token, "a number is needed here", 'Give a number, or arithmetic such as "1 / 14".')
        remedy = _HABITS.get(token.text) or suggest(token.text, dict.fromkeys(map(stem, self.names)))
        raise Fault(token, f"unknown name {token.text!r}", remedy)

    def call(self, token: Token) -> Value:
        if token.text not in self.functions:
            if token.text in self.names:
                remedy = f"Write {token.text} * (...) for a product, and plain {token.text} for {token.text}(t)."
                raise Fault(token, f"{token.text} is not a function", remedy)
            remedy = _HABITS.get(token.text) or suggest(token.text, self.functions)
            raise Fault(token, f"unknown function {token.text!r}", remedy)
        function, opening = self.functions[token.text], self.take()
        self.branches += token.text == "where"
        wanted = function.usage.split(", ")

        args = list[Value]()
        while not args or (self.next.text == "," and self.take()):
            names = function.names if len(args) == len(wanted) - 1 else None
            args.append(self.comparison() if names is None else self.named(wanted[-1], names))
        self.close(opening)
        self.branches -= token.text == "where"
        if len(args) < 2 if wanted[-1] == "..." else len(args) != len(wanted):
            over_time = {"max": " For the largest over time, write peak(x).", "min": " Over time it is -peak(-x)."}
            hint = over_time.get(token.text, "") if "peak" in self.functions else ""
            raise Fault(token, "the wrong number of arguments", f"Write {token.text}({function.usage}).{hint}")
        return self.built(token, function.build, *args)

    def named(self, kind: str, names: Mapping[str, Node]) -> Value:
        token = self.take()
        text, home = token.text[1:-1] if token.kind == "label" else token.text, _HOMES[kind]
        if (found := spelled(text, names)) is None:
            known = dict.fromkeys(map(stem, names))
            remedy = suggest(text, known) if names else f"Add one to the {home}, as [{kind}s.name]."
            remedy += " Put a name with a space or a sign in quotes." * any(not x.isidentifier() for x in known)
            raise Fault(token, f"the {home} has no {kind} {text[:60]!r}", remedy)
        return names[found]

    def close(self, opening: Token) -> None:
        closing = ")" if opening.text == "(" else "]"
        if self.next.kind == "end":
            raise Fault(opening, "this bracket is never closed", f"Add the missing {closing}.")
        if self.next.text != closing:
            raise self.unexpected(self.next, after_value=True)
        self.take()

    def unexpected(self, token: Token, after_value: bool) -> Fault:
        if token.kind == "end":
            return Fault(token, "the formula ends too early", "Complete it.")
        if token.text in ("if", "?"):
            remedy = _HABITS["if"]
        elif token.text in ("and", "or", "&", "|"):
            remedy = "Write (a) * (b) for 'and', max(a, b) for 'or', or a range as 10 < t < 20."
        elif token.text == "for":
            remedy = "It goes inside sum, min or max, over one of the [dimensions]: sum(I[b] for b in age)."
        elif token.text == "in":
            remedy = "Compare with each label, as in (age == 'child') + (age == 'old'), or write a range: 1 < age < 4."
        elif token.kind == "label":
            remedy = "A label picks an element, as in I['adult'], or is compared with an index, as in age == 'adult'."
        elif after_value and (token.kind != "sign" or token.text == "("):
            remedy = "An operator is missing before it. Write * for a product."
        else:
            usual = "Formulas have numbers, names, functions, round brackets, + - * / ^ and comparisons."
            remedy = _STRAYS.get(token.text, usual)
        return Fault(token, f"unexpected {token.text[:40]!r}", remedy)
