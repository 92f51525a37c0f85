"""Keys such as "S[age]", "E[age, 1]" or "M[a in age, b in age]", and the elements that each one covers."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from odesweep.engine.reading.dimensions import (
    MOST_AXES,
    Array,
    Dimension,
    Names,
    Position,
    by_stem,
    element_name,
    everywhere,
    stem,
)
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.subscripts import unnamed
from odesweep.engine.reading.tokens import NAME, QUOTED, spelled
from odesweep.errors import suggest

KEY = re.compile(rf"({NAME.pattern})(?:\s*\[(.+)\])?")
_SUBSCRIPT = re.compile(rf"\s*({QUOTED.pattern}|[^,]*?)\s*(?:,|$)")
_NAMED_INDEX = re.compile(rf"({NAME.pattern})\s+in\s+({NAME.pattern})")

Bound = Mapping[str, tuple[Dimension, int]]  # indices that already have a position, as within one of many events


class Key(NamedTuple):
    text: str
    name: str
    dimensions: tuple[Dimension, ...] = ()
    subscripts: tuple[int | str, ...] = ()  # a position or an index
    whole: bool = False  # an array's name alone

    @property
    def indices(self) -> dict[str, Dimension]:
        return {x: each for x, each in zip(self.subscripts, self.dimensions, strict=True) if isinstance(x, str)}

    def where(self, position: Position) -> dict[str, int]:
        return {x: i for x, i in zip(self.subscripts, position, strict=True) if isinstance(x, str)}

    def positions(self, array: Array | None = None) -> Iterator[Position]:
        """All that it covers, or those at which the array has an element."""
        fixed = {axis: x for axis, x in enumerate(self.subscripts) if isinstance(x, int)}
        if array and (array.sparse or not fixed) and len(fixed) < len(self.subscripts):
            yield from (at for at in array.elements if not fixed or all(at[axis] == i for axis, i in fixed.items()))
            return
        for opened in map(iter, everywhere(self.indices.values())):
            yield tuple(fixed[axis] if axis in fixed else next(opened) for axis in range(len(self.subscripts)))


def _subscripts(text: str) -> list[str]:
    inner = text.partition("[")[2].rstrip().removesuffix("]")
    return [match[1] for match in _SUBSCRIPT.finditer(inner) if match[0]] + [""] * inner.rstrip().endswith(",")


def _index(subscript: str, dimensions: Mapping[str, Dimension]) -> tuple[str, Dimension] | None:
    name, over = match.groups() if (match := _NAMED_INDEX.fullmatch(subscript)) else (subscript, subscript)
    return (name, dimensions[found]) if (found := spelled(over, dimensions)) else None


def is_declaration(text: str, dimensions: Mapping[str, Dimension]) -> bool:
    """Whether it has subscripts, and each is a dimension."""
    return "[" in text and bool(KEY.fullmatch(text)) and all(_index(x, dimensions) for x in _subscripts(text))


def declared(texts: Iterable[str], dimensions: Mapping[str, Dimension], place: Place) -> dict[str, list[Key]]:
    """The keys of a section that declares names, by name. The first of each covers all its elements."""
    keys = {}
    for name, group in by_stem(texts).items():
        if name in dimensions and place.keys[-1:] != ("events",):
            raise (place / group[0]).error(f"{name} is also a dimension", "Rename one.")
        found = {text: [_index(x, dimensions) for x in _subscripts(text)] for text in group}
        whole = [text for text, indices in found.items() if all(indices)]
        if len(whole) > 1:
            raise (place / whole[1]).error(f"{name} is declared twice", "Remove one.")
        if not whole:
            word = next(x for x in _subscripts(group[0]) if not _index(x, dimensions))
            remedy = suggest(word.split(" in ")[-1], dimensions) if dimensions else "Declare it in [dimensions]."
            for each in (each for each in dimensions.values() if word.strip("'\"") in each.positions):
                remedy = (
                    f'Declare all of {name} too, as in "{name}[{each.name}]". A key for some elements overrides it.'
                )
            raise (place / group[0]).error(f"{word[:60]!r} is not a dimension", remedy)
        own = tuple(index[1] for index in found[whole[0]] if index)
        if len(own) > MOST_AXES:
            raise (place / whole[0]).error(f"more than the limit of {MOST_AXES} dimensions", "Join some.")
        keys[name] = [_key(text, name, own, dimensions, place / text, {}) for text in dict.fromkeys(whole + group)]
    return keys


def selected(text: str, names: Names, place: Place, bound: Bound | None = None) -> Key | None:
    """The key for all or a part of something that is already declared, or None if nothing has that name."""
    if (name := stem(text)) in names or not (found := spelled(name, names.arrays)):
        if (found := spelled(name, names)) and name != text.strip():
            raise place.error(f"{found} has no dimensions", f"Write {found} alone.")
        return Key(text, found) if found else None
    own = names.arrays[found].dimensions
    if name != text.strip():
        return _key(text, found, own, names.dimensions, place, bound or {})
    indices = tuple(each.name if own.count(each) == 1 else unnamed(each, i) for i, each in enumerate(own))
    return Key(text, found, own, indices, whole=True)


def members(text: str, names: Names, place: Place) -> list[str]:
    """The one name, or the elements of all or a part of an array. It is empty if nothing has that name."""
    if text in names:
        return [text]
    return list(covering([key], names, place, "")) if (key := selected(text, names, place)) else []


def _key(
    text: str, name: str, own: tuple[Dimension, ...], dimensions: Mapping[str, Dimension], place: Place, bound: Bound
) -> Key:
    usual = f"{name}[{', '.join(each.name for each in own)}]" if own else name
    if len(words := _subscripts(text)) > len(own):
        words = _with_commas(text.partition("[")[2].rstrip().removesuffix("]"), own) or words
    if len(words) != len(own) or (own and not text.rstrip().endswith("]")):
        raise place.error(f"{name} has the wrong number of subscripts", f'Write "{usual}".')
    subscripts = list[int | str]()
    for axis, (word, dimension) in enumerate(zip(words, own, strict=True)):
        index = _index(word, dimensions) if word not in dimension.positions else None
        if (over := bound[word][0] if word in bound else index[1] if index else dimension) is not dimension:
            fault = f"{word} runs over {over.name}, where {name} has {dimension.name}"
            raise place.error(fault, f'Write the subscripts in the order of "{usual}".')
        if index and word not in bound:
            if index[0] in ("t", *subscripts) or dimensions.get(index[0], dimension) is not dimension:
                raise place.error(f"{index[0]} cannot name this index", "Choose another name.")
            subscripts.append(
                unnamed(dimension, axis) if words.count(dimension.name) > 1 and word == dimension.name else index[0]
            )
        else:
            subscripts.append(bound[word][1] if word in bound else _position(word, dimension, place))
    return Key(text, name, own, tuple(subscripts))


def _with_commas(inner: str, own: tuple[Dimension, ...]) -> list[str] | None:
    """Labels that have commas of their own, as R's [0,5) does."""
    if len(own) <= 1:
        return [inner.strip()] if own and inner.strip() in own[0].positions else None
    for comma in re.finditer(",", inner[:1000]):
        first = inner[: comma.start()].strip()
        if first in own[0].positions and (rest := _with_commas(inner[comma.end() :], own[1:])):
            return [first, *rest]
    return None


def _position(word: str, dimension: Dimension, place: Place) -> int:
    quoted = word not in dimension.positions and QUOTED.fullmatch(word)
    if label := spelled(word[1:-1] if quoted else word, dimension.positions):
        return dimension.positions[label]
    if word == "last":
        return len(dimension) - 1
    if re.fullmatch(r"[0-9]{1,9}", word) and 1 <= int(word) <= len(dimension):
        return int(word) - 1
    fault, remedy = dimension.unknown(word[1:-1] if quoted else word)
    raise place.error(
        fault,
        remedy
        + f" For an index, write {dimension.name}, or {word} in {dimension.name}."
        * (len(word) == 1 and word.isalpha()),
    )


def owners(covered: Iterable[tuple[Key, Iterable[Position]]], place: Place, twice: str) -> dict[Position, Key]:
    """For the keys of one name: the one that holds at each position, which is the one with the fewest indices."""
    found = dict[Position, Key]()
    for key, positions in sorted(covered, key=lambda pair: len(pair[0].indices)):
        for at in positions:
            if (other := found.setdefault(at, key)) is not key and len(other.indices) == len(key.indices):
                name = element_name(key.name, key.dimensions, at)
                remedy = "Remove one." if not key.indices else f'Remove one, or give "{name}" a key of its own.'
                raise (place / key.text).error(f"{name} {twice}", remedy)
    return found if len(found) < 2 else dict(sorted(found.items()))


def covering(keys: Iterable[Key], names: Names, place: Place, twice: str) -> dict[str, tuple[Key, Position]]:
    """For each element that these keys of a section cover: the key that holds for it, and its position."""
    groups, found = dict[str, list[Key]](), dict[str, tuple[Key, Position]]()
    for key in keys:
        groups.setdefault(key.name, []).append(key)
    for name, group in groups.items():
        array = names.arrays.get(name)
        for at, key in owners(((key, key.positions(array)) for key in group), place, twice).items():
            if array and at not in array.elements:
                fault = f"{element_name(name, array.dimensions, at)} is fixed at 0, since {name} is sparse"
                raise (place / key.text).error(fault, "Give it a value in the model, or write sparse = false there.")
            found[array.elements[at] if array else name] = key, at
    return found
