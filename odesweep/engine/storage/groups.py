"""The datasets of one group of an ensemble file, by the names of the model."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import h5py
import numpy as np

from odesweep.engine.reading.dimensions import Array, Dimension, Position, condensed, stem
from odesweep.engine.reading.tokens import spelled
from odesweep.engine.storage.datasets import FIXED, own_name
from odesweep.errors import listing, suggest

TIMED = re.compile(r"(/scenarios/.*)?/trajectories/|/control/.*/schedule-")


class Element:
    """One element of an array's dataset. It is sliced as a dataset of its own would be."""

    def __init__(self, dataset: h5py.Dataset, position: Position, attrs: dict[str, Any]) -> None:
        self._dataset, self.position, self.attrs = dataset, position, attrs
        self.ndim = dataset.ndim - len(position)
        self.name, self.dtype, self.shape = dataset.name, dataset.dtype, dataset.shape[: self.ndim]
        self.chunks = dataset.chunks and dataset.chunks[: self.ndim]

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        return self._dataset[(*key, *[...] * (not any(each is ... for each in key)), *self.position)]

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return iter(self[:])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<Element {list(self.position)} of {self.name}: shape {self.shape}>"


class Datasets(dict[str, Any]):
    """Datasets by name. Slicing one, as in `[:]` or `[10:20, -1]`, reads just that part.

    Each element of an array is listed, as N[child]. The array's own name gives the whole, with its dimensions last.
    It is a dict, since pandas takes any other mapping for a list of its keys.
    """

    def __init__(self, group: h5py.Group) -> None:
        super().__init__()
        self.arrays = dict[str, h5py.Dataset]()
        for key in group:
            name, dataset = own_name(key), group[key]
            if dataset.ndim <= (leading := 1 + bool(TIMED.match(dataset.name))):
                self[name] = dataset
                continue
            scales = [dataset.dims[axis][0] for axis in range(leading, dataset.ndim)]
            labels = [each.asstr()[:] if each.dtype.kind == "O" else map(str, each[:]) for each in scales]
            array = Array.over(name, [Dimension("", tuple(each)) for each in labels])
            if array.shape != dataset.shape[leading:]:
                raise TypeError(f"{dataset.name} has the wrong shape")
            self.arrays[name], facts = dataset, {x: dataset.attrs[x] for x in dataset.attrs if x.islower()}
            for i, (position, element) in enumerate(array.elements.items()):
                own = {fact: value[i] if np.ndim(value) else value for fact, value in facts.items()}
                if own.get("distribution") != FIXED:
                    self[element] = Element(dataset, position, own)

    def __missing__(self, name: str) -> Any:
        if name in self.arrays:
            return self.arrays[name]
        if "[" in str(name) and (found := spelled(name, list(self))):
            return self[found]
        if own := [key for key in self if stem(key) == name]:
            raise KeyError(f"Only some elements of {name} are stored, each by its own name: {listing(own)}.")
        raise KeyError(f"{name} is not stored here. {suggest(str(name), list(self)) if self else 'Nothing is.'}")

    # A mapping's own, which go by what can be looked up.
    __contains__, get = Mapping.__contains__, Mapping.get  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"<Datasets: {', '.join(condensed(self))}>"
