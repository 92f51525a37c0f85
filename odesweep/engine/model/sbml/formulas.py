"""Writes MathML as our formulas, with the model's functions written out."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import libsbml

from odesweep.engine.reading.functions import Misuse

# A formula that is deeper or longer than this becomes a definition of its own.
DEEPEST, LONGEST = 20, 4000
# Functions that call functions can multiply their size without end.
MOST_TERMS = 300_000
AVOGADRO = 6.02214179e23  # as SBML fixes it
UNDEFINED = "∞ - ∞"

_TEST, _SUM, _PRODUCT, _NEGATED, _POWER, _ATOM = range(6)
_LEVELS = {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT}
_KINDS = {
    getattr(libsbml, name): name.removeprefix("AST_").lower().removeprefix("function_").removeprefix("logical_")
    for name in dir(libsbml)
    if name.startswith("AST_")
}
_SIGNS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_CIRCULAR = [name + h for name in ("sin", "cos", "tan") for h in ("", "h")]
_CALLS = (
    {name: name for name in ("abs", "exp", "floor", "factorial", *_CIRCULAR)}
    | {f"arc{name}": f"a{name}" for name in _CIRCULAR}
    | {"ln": "log", "ceiling": "ceil"}
)
_RECIPROCALS = {a + h: b + h for a, b in (("csc", "sin"), ("sec", "cos"), ("cot", "tan")) for h in ("", "h")}


class Term(NamedTuple):
    text: str
    level: int = _ATOM  # how tightly it binds
    depth: int = 0
    boolean: bool = False

    def at(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"


ZERO, ONE = Term("0"), Term("1")


def literal(value: float) -> Term:
    if math.isnan(value):
        return Term(UNDEFINED, _SUM)
    return Term(repr(float(value)).removesuffix(".0").replace("inf", "∞"), _NEGATED if value < 0 else _ATOM)


def joined(a: Term, sign: str, b: Term) -> Term:
    level = _LEVELS[sign]
    if sign in "*/" and b == ONE:
        return a
    if sign == "*" and a == ONE:
        return b
    return Term(f"{a.at(level)} {sign} {b.at(level + 1)}", level, max(a.depth + (a.level < level), b.depth + 1))


def negated(x: Term) -> Term:
    return Term(f"-{x.at(_PRODUCT)}", _PRODUCT, x.depth + 1)


def _call(name: str, *args: Term) -> Term:
    return Term(f"{name}({', '.join(arg.text for arg in args)})", _ATOM, 1 + max(arg.depth for arg in args))


def _power(a: Term, b: Term) -> Term:
    return Term(f"{a.at(_ATOM)}^{b.at(_ATOM)}", _POWER, 1 + max(a.depth, b.depth))


def _test(a: Term, sign: str, b: Term) -> Term:
    return Term(f"{a.at(_SUM)} {sign} {b.at(_SUM)}", _TEST, 1 + max(a.depth, b.depth), True)


def truth(x: Term) -> Term:
    return x if x.boolean else _test(x, "!=", ZERO)


def at_trigger(x: Term) -> Term:
    return _call("at_trigger", x)


class Formulas:
    """`define` gives a name to a formula, and `rate_of` the name of another's rate."""

    def __init__(
        self, model: Any, names: Mapping[str, Term], define: Callable[[str], str], rate_of: Callable[[str], str]
    ) -> None:
        self.functions = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self.names, self.define, self.rate_of, self.count = names, define, rate_of, 0

    def write(self, node: Any, local: Mapping[str, Term]) -> Term:
        self.count += 1
        if self.count > MOST_TERMS:
            raise Misuse(f"the formulas have more than the limit of {MOST_TERMS:,} terms", "Use a smaller model.")
        kind = _KINDS.get(node.getType(), "unknown")
        if node.isNumber():
            return literal(_number(node, kind))
        if kind == "name":
            if found := local.get(node.getName()) or self.names.get(node.getName()):
                return found
            raise Misuse(f"{node.getName()} is not declared", "Declare it, or correct the name.")
        # libSBML nests a long sum to the left, deeper than Python can follow.
        children: list[Any] = []
        while kind in ("plus", "times") and node.getNumChildren() and node.getChild(0).getType() == node.getType():
            children += map(node.getChild, range(node.getNumChildren() - 1, 0, -1))
            node = node.getChild(0)
        args = [
            self.write(child, local) for child in (*map(node.getChild, range(node.getNumChildren())), *children[::-1])
        ]
        if kind != "function":
            return self.short(self._operation(kind, args))
        function = self.functions.get(node.getName())
        if function is None or function.getBody() is None or function.getNumArguments() != len(args):
            raise Misuse(f"no function {node.getName()} of {len(args)} arguments is defined", "Define it.")
        return self.write(function.getBody(), {function.getArgument(i).getName(): x for i, x in enumerate(args)})

    def short(self, x: Term) -> Term:
        return Term(self.define(x.text), boolean=x.boolean) if x.depth > DEEPEST or len(x.text) > LONGEST else x

    def _chain(self, sign: str, args: Sequence[Term]) -> Term:
        return reduce(lambda a, b: self.short(joined(a, sign, b)), args) if args else ONE if sign == "*" else ZERO

    def _operation(self, kind: str, args: list[Term]) -> Term:
        match kind, args:
            case "name_time", []:
                return Term("t")
            case "name_avogadro", []:
                return literal(AVOGADRO)
            case "constant_pi", []:
                return Term("π")
            case "constant_e", []:
                return _call("exp", ONE)
            case "constant_true" | "constant_false", []:
                return Term(str(int(kind == "constant_true")), boolean=True)
            case "plus" | "times", _:
                return self._chain("+" if kind == "plus" else "*", args)
            case "minus", [x]:
                return negated(x)
            case "minus" | "divide", [a, b]:
                return joined(a, "-" if kind == "minus" else "/", b)
            case "power", [a, b]:
                return _power(a, b)
            case "root", [degree, x]:
                return _call("sqrt", x) if degree.text == "2" else _power(x, joined(ONE, "/", degree))
            case "log", [base, x]:
                return joined(_call("log", x), "/", _call("log", base))
            case "min" | "max", [first, *others]:
                return _call(kind, *args) if others else first
            case "quotient" | "rem", [a, b]:
                ratio = joined(a, "/", b)
                whole = _call("where", _test(ratio, "<", ZERO), _call("ceil", ratio), _call("floor", ratio))
                return whole if kind == "quotient" else joined(a, "-", joined(b, "*", whole))
            case "piecewise", _:
                result = args[-1] if len(args) % 2 else literal(math.nan)
                for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
                    result = self.short(_call("where", condition, value, result))
                return result
            case "rate_of", [x]:
                return Term(self.rate_of(x.text))
            case "delay", _:
                raise Misuse("the model has a delay, which odesweep does not run", "Use a chain of stages instead.")
            case _, [x] if kind in _CALLS:
                return _call(_CALLS[kind], x)
            case _, [x] if kind in _RECIPROCALS:
                return joined(ONE, "/", _call(_RECIPROCALS[kind], x))
            case _, [x] if kind.removeprefix("arc") in _RECIPROCALS:
                return _call("a" + _RECIPROCALS[kind[3:]], joined(ONE, "/", x))
        return self._logic(kind, args)._replace(boolean=True)

    def _logic(self, kind: str, args: list[Term]) -> Term:
        if sign := _SIGNS.get(kind.removeprefix("relational_")):
            return self._chain("*", [_test(a, sign, b) for a, b in pairwise(args)])
        match kind, list(map(truth, args)):
            case "and", truths:
                return self._chain("*", truths)
            case "or", truths:
                return _call("max", *truths) if len(truths) > 1 else self._chain("+", truths)
            case "xor", truths:
                return reduce(lambda a, b: self.short(_test(a, "!=", b)), truths or [ZERO])
            case "not", [x]:
                return joined(ONE, "-", x)
            case "implies", [a, b]:
                return _test(a, "<=", b)
        raise Misuse(f"{kind} of {len(args)} arguments is not in SBML's core", "Write the formula without it.")


def _number(node: Any, kind: str) -> float:
    if kind == "real_e":  # libSBML multiplies by a power of ten, which misses the nearest double
        mantissa, _, exponent = repr(node.getMantissa()).partition("e")
        return (
            float(f"{mantissa}e{int(exponent or 0) + node.getExponent()}")
            if math.isfinite(node.getValue())
            else node.getValue()
        )
    return node.getValue()
