"""Writes traced terms as the formulas of a model file."""

import math
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from odesweep.engine.model.tracing.terms import COMPARISONS, Term
from odesweep.kernels.symbolic.graph import walk

# A part becomes a definition well before the reader's limits, or if it is long and used more than once.
DEEPEST, LONGEST, LONGEST_REPEATED = 20, 20_000, 60
COMPARISON, SUM, PRODUCT, NEGATION, POWER, ATOM = range(6)
_LEVELS = {"+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "^": POWER}
_LEVELS |= dict.fromkeys(COMPARISONS, COMPARISON)


class _Written(NamedTuple):
    text: str
    level: int = ATOM
    depth: int = 0

    def within(self, least: int) -> str:
        return self.text if self.level >= least else f"({self.text})"


def _number(value: float) -> _Written:
    sign, size = "-" * (value < 0), abs(value)
    return _Written(sign + ("∞" if size == math.inf else repr(size).removesuffix(".0")), NEGATION if sign else ATOM)


def _operation(op: str, args: Sequence[_Written]) -> _Written:
    depth = 1 + max(each.depth for each in args)
    if op == "negative":
        return _Written(f"-{args[0].within(POWER)}", NEGATION, depth)
    if op not in _LEVELS:
        return _Written(f"{op}({', '.join(each.text for each in args)})", ATOM, depth)
    (a, b), level = args, _LEVELS[op]
    chained = level in (SUM, PRODUCT)  # a < b < c and a ^ b ^ c would mean something else
    text = f"{a.within(level + (not chained))} {op} {b.within(level + 1)}"
    return _Written(text, level, max(a.depth, b.depth + 1) if chained and a.level == level else depth)


def written(
    rates: Sequence[Term], named: Mapping[str, Term], taken: Container[str]
) -> tuple[list[str], dict[str, str]]:
    """The formula of each rate, and the definitions that those use. `named` has the function's own names for some."""
    roots: Any = rates
    order: list[Any] = walk(roots)
    uses = Counter(id(arg) for each in order for arg in each.args) + Counter(map(id, rates))
    names = {id(each): name for name, each in list(named.items())[::-1]}
    spare = (x for x in map("part_{}".format, count(1)) if x not in taken and x not in named)
    own, found, definitions = set(map(id, rates)), dict[int, _Written](), dict[str, str]()
    for each in order:
        if not each.args:
            found[id(each)] = _Written(each.op) if each.value is None else _number(each.value)
            continue
        result, shared = _operation(each.op, [found[id(arg)] for arg in each.args]), uses[id(each)] > 1
        name = names.get(id(each)) if shared or id(each) not in own else None
        if name or result.depth > DEEPEST or len(result.text) > (LONGEST_REPEATED if shared else LONGEST):
            definitions[name := name or next(spare)] = result.text
            result = _Written(name)
        found[id(each)] = result
    return [found[id(each)].text for each in rates], definitions
