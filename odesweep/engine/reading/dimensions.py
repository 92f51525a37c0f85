"""Dimensions, and the arrays over them. Each element of an array has a name of its own, such as C[child,adult]."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from odesweep.errors import suggest
from odesweep.kernels.symbolic.graph import Node

MOST_ELEMENTS = 1_000_000  # in a model's parameters together, and in each other array
MOST_AXES = 8

Position = tuple[int, ...]  # along each dimension, from 0


@dataclass(frozen=True, eq=False)
class Dimension:
    name: str
    labels: tuple[str, ...]
    counted: bool = False  # it was given as a count, so its labels are its positions

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: i for i, label in enumerate(self.labels)}

    @property
    def coordinates(self) -> list[Any]:
        """The labels, as users get them back."""
        return list(range(1, len(self) + 1) if self.counted else self.labels)

    def unknown(self, label: str) -> tuple[str, str]:
        """The fault and the remedy."""
        remedy = f"Its positions run from 1 to {len(self)}." if self.counted else suggest(label, self.labels)
        return f"{self.name} has no label {label[:60]!r}", remedy


def everywhere(dimensions: Iterable[Dimension]) -> Iterator[Position]:
    """The last dimension changes fastest."""
    return product(*(range(len(each)) for each in dimensions))


def size_of(dimensions: Iterable[Dimension]) -> int:
    return math.prod(map(len, dimensions))


def element_name(name: str, dimensions: Sequence[Dimension], position: Position) -> str:
    labels = [each.labels[i] for each, i in zip(dimensions, position, strict=True)]
    return f"{name}[{','.join(labels)}]" if labels else name


def stem(name: str) -> str:
    """The array's name, from that of an element."""
    return name.partition("[")[0].rstrip()


@dataclass(frozen=True, eq=False)
class Array:
    """`elements` has the name at each position. A sparse array lacks those that are zero."""

    name: str
    dimensions: tuple[Dimension, ...]
    elements: dict[Position, str]
    _lines: dict[int, dict[Position, list[int]]] = field(default_factory=dict)

    @classmethod
    def over(cls, name: str, dimensions: Sequence[Dimension], positions: Iterable[Position] | None = None) -> Array:
        positions = everywhere(dimensions) if positions is None else sorted(positions)
        return cls(name, tuple(dimensions), {at: element_name(name, dimensions, at) for at in positions})

    def __str__(self) -> str:
        return f"{self.name}[{', '.join(each.name for each in self.dimensions)}]"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.dimensions))

    @cached_property
    def sparse(self) -> bool:
        return len(self.elements) < size_of(self.dimensions)

    def lines(self, axis: int) -> dict[Position, list[int]]:
        """Where there are elements along this axis, by the position along the others."""
        if axis not in self._lines:
            lines = dict[Position, list[int]]()
            for at in self.elements:
                lines.setdefault(at[:axis] + at[axis + 1 :], []).append(at[axis])
            self._lines[axis] = lines
        return self._lines[axis]


class ByElement(dict[str, Any]):
    """Results by name. The name of an array gives those of all its elements, with its dimensions last."""

    def __init__(self, items: Iterable[tuple[str, Any]] = (), arrays: Mapping[str, Array] | None = None) -> None:
        super().__init__(items)
        self._arrays = arrays or {}

    def __missing__(self, name: str) -> Any:
        if name not in self._arrays or not self.keys() >= set(self._arrays[name].elements.values()):
            raise KeyError(name)
        whole = np.stack([self[element] for element in self._arrays[name].elements.values()], -1)
        return whole.reshape(*whole.shape[:-1], *self._arrays[name].shape)


class Names(dict[str, Node]):
    """What each name and each element stands for, with the dimensions and the arrays."""

    def __init__(
        self,
        nodes: Mapping[str, Node] | None = None,
        dimensions: Mapping[str, Dimension] | None = None,
        arrays: Mapping[str, Array] | None = None,
    ) -> None:
        super().__init__(nodes or {})
        self.dimensions: Mapping[str, Dimension] = (
            getattr(nodes, "dimensions", {}) if dimensions is None else dimensions
        )
        self.arrays = dict[str, Array](getattr(nodes, "arrays", {}) if arrays is None else arrays)
        self.doubts: dict[str, None] = getattr(nodes, "doubts", {})  # about the formulas that were read with these

    def has(self, name: str) -> bool:
        return name in self or name in self.arrays

    def members(self, name: str) -> list[str]:
        return list(self.arrays[name].elements.values()) if name in self.arrays else [name]

    def compact(self, names: Iterable[str]) -> list[str]:
        """With the name of an array in place of all its elements."""
        groups = by_stem(names)
        return [x for name, group in groups.items() for x in ([name] if group == self.members(name) else group)]

    def total(self, names: Iterable[str]) -> str:
        """The formula for their sum."""
        terms = [f"sum({name})" if name in self.arrays else name for name in self.compact(names)]
        # In a formula a bare number is a position, so an element goes by its positions unless its labels are words.
        places = {
            x: at for name in set(map(stem, terms)) & self.arrays.keys() for at, x in self.arrays[name].elements.items()
        }
        return " + ".join(
            f"{stem(x)}{[i + 1 for i in places[x]]}"
            if x in places and not re.fullmatch(r"\w+\[[^\W\d]\w*(,[^\W\d]\w*)*\]", x)
            else x
            for x in terms
        )


def by_stem(names: Iterable[str]) -> dict[str, list[str]]:
    groups = dict[str, list[str]]()
    for name in names:
        groups.setdefault(stem(name), []).append(name)
    return groups


def condensed(names: Iterable[str], most: int = 3) -> list[str]:
    """For a sentence: more than a few elements of one array are counted, not listed."""
    return [
        text
        for name, members in by_stem(names).items()
        for text in (members if len(members) <= most else [f"{name} ({len(members):,} elements)"])
    ]
