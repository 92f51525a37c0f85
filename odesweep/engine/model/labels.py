"""Matches the labels that come with data to those of a dimension."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

from odesweep.engine.reading.dimensions import Dimension
from odesweep.engine.reading.tables import plain
from odesweep.errors import InputError, listing

# What R and pandas call rows and columns that have no names.
_AUTOMATIC = ("{0}", "{1}", "v{1}", "x{1}", "...{1}")

Blame = Callable[[int, str, str], InputError]  # the place of a label among those given, the fault and the remedy


def label_text(label: Any) -> str:
    """A workbook has 5.0 where its user typed 5."""
    whole = isinstance(label, numbers.Real) and math.isfinite(label) and label == int(label)  # type: ignore[call-overload]
    return str(int(label)) if whole and not isinstance(label, bool) else str(label).strip()


def finder(dimension: Dimension) -> Callable[[Any], int | None]:
    """The position of a label: as it is written, or else in any letter case."""
    loose: dict[str, int | None] = {}
    for label, i in dimension.positions.items():
        loose[plain(label)] = None if plain(label) in loose else i
    return lambda label: dimension.positions.get(text := label_text(label), loose.get(plain(text)))


def is_automatic(labels: Sequence[Any]) -> bool:
    texts = [label_text(label).casefold() for label in labels]
    return any(all(text == form.format(i, i + 1) for i, text in enumerate(texts)) for form in _AUTOMATIC)


def matched(labels: Sequence[Any], dimension: Dimension, blame: Blame, complete: bool = True) -> list[int]:
    """The position of each label. Automatic ones, such as V1 and V2, count in order."""
    found = list(map(finder(dimension), labels))
    # Where some are true labels, as 1 and 2 are of the ages 0, 1 and 2, the others are a mistake.
    unlabelled = None in found and (dimension.counted or set(found) == {None})
    if unlabelled and len(labels) == len(dimension) and is_automatic(labels):
        return list(range(len(labels)))
    seen = set[int]()
    for j, i in enumerate(found):
        if i is None:
            raise blame(j, *dimension.unknown(label_text(labels[j])))
        if i in seen:
            raise blame(j, f"{dimension.labels[i]!r} is given twice", "Remove one.")
        seen.add(i)
    if complete and (lacking := [label for i, label in enumerate(dimension.labels) if i not in seen]):
        raise blame(-1, f"there is no value for {listing(lacking)}", f"Give one for each label of {dimension.name}.")
    return [i for i in found if i is not None]


def shape_text(dimensions: Sequence[Dimension]) -> str:
    sizes = " by ".join(f"{len(each):,}" for each in dimensions)
    return f"{sizes} values, for {' by '.join(each.name for each in dimensions)}"
