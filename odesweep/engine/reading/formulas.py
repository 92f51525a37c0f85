"""Turns formulas into nodes of the graph: one alone, one for each element of a key, or many that use each other."""

from collections.abc import Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from odesweep.engine.reading.dimensions import MOST_ELEMENTS, Array, Names, Position, element_name, size_of
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.expressions import Parser
from odesweep.engine.reading.functions import FUNCTIONS, Function
from odesweep.engine.reading.indexed import Unready, Value, as_term, nonzero
from odesweep.engine.reading.keys import Bound, Key, covering, declared, owners
from odesweep.engine.reading.subscripts import IndexedParser
from odesweep.engine.reading.tokens import Fault, Token, spelled, tokens
from odesweep.errors import InputError
from odesweep.kernels.symbolic.graph import ONE, Node, number

LONGEST_EXPRESSION = 200_000  # characters

Functions = Mapping[str, Function]
# What a key is given: a number or a formula for all its elements, or one for each position.
Written = float | str | Mapping[Position, float | str]


class KeyedFormula:
    """What is written for a key, parsed."""

    def __init__(
        self,
        written: Written,
        key: Key,
        names: Mapping[str, Node],
        place: Place,
        functions: Functions = FUNCTIONS,
        bound: Bound | None = None,
    ) -> None:
        self._written, self._key, self._place = written, key, place
        self._names, self._functions, self._bound = names, functions, bound or {}
        self._parts = dict[str, KeyedFormula]()
        self.term = as_term(ONE if isinstance(written, Mapping) else self._parsed(written))

    def _parsed(self, text: float | str) -> Value:
        if not isinstance(text, str):
            return number(text)
        if len(text) > LONGEST_EXPRESSION:
            fault = f"longer than the limit of {LONGEST_EXPRESSION:,} characters"
            raise self._place.error(fault, "Split it into definitions.")
        names, indices = self._names, {name: each for name, (each, _) in self._bound.items()} | self._key.indices
        try:
            if isinstance(names, Names) and names.dimensions:
                return IndexedParser(
                    text, names, self._functions, indices, self._key.indices if self._key.whole else ()
                ).whole()
            return Parser(text, names, self._functions).whole()
        except Fault as fault:
            raise self._error(fault, "") from None

    def _error(self, fault: Fault, element: str) -> InputError:
        return self._place.error(fault.fault + element, fault.remedy, str(self._written), fault.column)

    def at(self, position: Position) -> Node:
        key, where = self._key, self._key.where(position)
        if isinstance(self._written, Mapping):
            if not isinstance(text := self._written.get(tuple(where.values()), 0.0), str):
                return number(text)
            if text not in self._parts:
                self._parts[text] = KeyedFormula(text, key, self._names, self._place, self._functions, self._bound)
            return self._parts[text].at(position)
        try:
            return self.term.at({name: i for name, (_, i) in self._bound.items()} | where if self._bound else where)
        except Fault as fault:
            raise self._error(
                fault, f", for {element_name(key.name, key.dimensions, position)}" * bool(where)
            ) from None


def parse(
    text: str, names: Mapping[str, Node], place: Place, functions: Functions = FUNCTIONS, bound: Bound | None = None
) -> Node:
    return KeyedFormula(text, Key("", ""), names, place, functions, bound).at(())


def assignments(
    written: Sequence[tuple[Key, Written]],
    names: Names,
    place: Place,
    twice: str,
    functions: Functions = FUNCTIONS,
    bound: Bound | None = None,
) -> dict[str, Node]:
    """The node for each element that these keys of a section cover. `twice` words the fault of covering one twice."""
    covered = covering([key for key, _ in written], names, place, twice)
    formulas = {key.text: KeyedFormula(x, key, names, place / key.text, functions, bound) for key, x in written}
    return {name: formulas[key.text].at(position) for name, (key, position) in covered.items()}


def words(text: str, functions: Functions = FUNCTIONS, labels: Iterable[Mapping[str, int]] = ()) -> list[Token]:
    """The names in a formula, but for its functions, its own indices, and these labels in subscripts."""
    found = list(tokens(text[:LONGEST_EXPRESSION]))
    calls = [
        i
        for i, (token, after) in enumerate(pairwise(found))
        if after.text == "(" and token.text in (*functions, "sum", "size")
    ]
    naming = (i for i in calls if getattr(functions.get(found[i].text), "names", None) is not None)
    skipped = {*calls, *(_last_argument(found, i + 1) for i in naming)}
    triples = list(zip(found, found[1:], found[2:], strict=False))
    indices, depth = {b.text for a, b, c in triples if (a.text, c.text) == ("for", "in")}, 0
    for i, (before, token, after) in enumerate(triples if labels else (), 1):
        depth += (before.text == "[") - (before.text == "]")
        if depth and before.text in "[," and after.text in ",]" and any(token.text in each for each in labels):
            skipped.add(i)
    return [x for i, x in enumerate(found) if x.kind == "name" and i not in skipped and x.text not in indices]


def _last_argument(found: Sequence[Token], opening: int) -> int:
    """Where it begins, in the call whose bracket is at this place."""
    last, depth = opening + 1, 0
    for i in range(opening, len(found)):
        depth += (found[i].text in ("(", "[")) - (found[i].text in (")", "]"))
        if not depth:
            break
        last = i + 1 if depth == 1 and found[i].text == "," else last
    return last


def _texts(written: Written) -> list[str]:
    values = written.values() if isinstance(written, Mapping) else [written]
    return list(dict.fromkeys(value for value in values if isinstance(value, str)))


def parse_all(
    texts: Mapping[str, Written], names: Names, place: Place, functions: Functions = FUNCTIONS
) -> tuple[Names, dict[str, str]]:
    """Formulas that declare names, and may use each other in any order. Gives those names, and the key of each.

    Where one has the name of something in `names` that changes, that thing is meant, as in I = "final(I)".
    """
    keys = declared(texts, names.dimensions, place)
    own = {name: ONE for name in keys if not names.has(name)}
    shadowed = {
        name
        for name, (key, *_) in keys.items()
        if name not in own
        and str(texts[key.text]).strip() not in (name, key.text)
        and all(names[x].static for x in names.members(name))
    }
    needs, labels = {name: list[str]() for name in keys}, [each.positions for each in names.dimensions.values()]
    for key, text in ((each, x) for group in keys.values() for each in group for x in _texts(texts[each.text])):
        for token in (token for token in words(text, functions, labels) if token.text not in key.indices):
            if token.text in shadowed and token.text != key.name:
                fault = f"{token.text} is both in the model and in this section"
                raise (place / key.text).error(fault, f"Rename the {token.text} in this section.", text, token.column)
            if not names.has(token.text) and (other := spelled(token.text, own)):
                needs[key.name].append(other)
    # An array may use its own other elements.
    recursive = {name for name in own if name in needs[name] and keys[name][0].dimensions}
    order = in_order(
        {name: [x for x in used if x != name or x not in recursive] for name, used in needs.items()}, place
    )
    # Those not yet parsed stand in the scope too, so that a misspelling of one finds it.
    scope, parsed = Names(names), {}
    scope.update(dict.fromkeys(own, ONE))
    for name in order:
        if keys[name][0].dimensions and name in own:
            del scope[name]
        parsed[name] = array, nodes, _ = _declare(keys[name], texts, scope, place, functions, name in recursive)
        if name in own:
            scope.update(nodes)
            scope.arrays.update({name: array} if array.dimensions else {})
    arrays = {name: parsed[name][0] for name in keys if parsed[name][0].dimensions}
    result = Names({x: node for name in keys for x, node in parsed[name][1].items()}, names.dimensions, arrays)
    return result, {x: key for name in keys for x, key in parsed[name][2].items()}


def _declare(
    keys: list[Key], texts: Mapping[str, Written], scope: Names, place: Place, functions: Functions, recursive: bool
) -> tuple[Array, dict[str, Node], dict[str, str]]:
    """The array for the keys of one name, and the node and the key of each element."""
    whole = keys[0]

    def check(count: float) -> None:
        if count > MOST_ELEMENTS:
            fault = f"{whole.name} has {count:,.0f} elements, and the limit is {MOST_ELEMENTS:,}"
            raise (place / whole.text).error(fault, "Use fewer groups, or write it inside the sum that uses it.")

    if recursive:
        check(size_of(whole.dimensions))
        scope.arrays[whole.name] = Array.over(whole.name, whole.dimensions)
    formulas = {key.text: KeyedFormula(texts[key.text], key, scope, place / key.text, functions) for key in keys}
    count, positions = float(size_of(whole.dimensions)), whole.positions()
    if len(whole.dimensions) > 1 and not recursive:
        written = texts[whole.text]
        count, positions = (
            (len(written), iter(written))
            if isinstance(written, Mapping)
            else nonzero(formulas[whole.text].term, whole.indices)
        )
    check(count)
    found = owners([(whole, positions), *((key, key.positions()) for key in keys[1:])], place, "is given twice")
    array = Array.over(whole.name, whole.dimensions, found)
    nodes, homes = scope if recursive else {}, {name: at for at, name in array.elements.items()}
    for name in homes:
        waiting = {name: None} if name not in nodes else {}
        while waiting:
            last = next(reversed(waiting))
            try:
                nodes[last] = formulas[found[homes[last]].text].at(homes[last])
                del waiting[last]
            except Unready as unready:
                if (needed := unready.args[0]) in waiting:
                    cycle = [*list(waiting)[list(waiting).index(needed) :], needed]
                    raise _cycle(cycle, place / found[homes[last]].text) from None
                waiting[needed] = None
    return array, {name: nodes[name] for name in homes}, {name: found[at].text for name, at in homes.items()}


def _cycle(names: list[str], place: Place) -> InputError:
    return place.error(f"a circular definition: {' needs '.join(names[:12])}", "Write one of them without the others.")


def in_order(needs: Mapping[str, list[str]], place: Place) -> list[str]:
    try:
        return list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        raise _cycle(cycle, place / cycle[0]) from None
