"""A stored ensemble as an xarray Dataset or a pandas DataFrame."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.machine.resources import available_memory, size_text
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.tokens import spelled
from odesweep.engine.storage import labelled
from odesweep.engine.storage.groups import Datasets
from odesweep.errors import suggest

if TYPE_CHECKING:
    import pandas as pd
    import xarray

# A selection of more bytes than this stays in the file until it is used.
READ_AT_ONCE = 2**25
_FACTS = "units", "long_name", "distribution", "formula"


class Export:
    """The stored values under names that differ: a trajectory keeps its own, then an output, then a parameter."""

    def __init__(self, ensemble: Any, names: Iterable[Any], scenario: str | None, function: str) -> None:
        self._ensemble, self._system, self._place = ensemble, ensemble.model.system, Place(function)
        if scenario not in (None, BASELINE, *ensemble.scenarios):
            remedy = suggest(str(scenario), [BASELINE, *ensemble.scenarios])
            raise (self._place / "scenario").error(f"there is no scenario {str(scenario)[:60]!r}", remedy)
        results = ensemble.scenarios.get(scenario, ensemble)
        self._every = dict[str, tuple[Datasets, str]]()  # by the name that each element gets
        for group in results.trajectories, results.outputs, ensemble.parameters:
            taken = set(map(stem, self._every))
            for name in group:
                head, bracket, labels = name.partition("[")
                own = labelled.initial(head) if group is ensemble.parameters and head in taken else head
                self._every[labelled.apart(own, taken) + bracket + labels] = group, name
        self._asked = [x for name in labelled.flattened(names) for x in self._elements(name)]
        self._timed = {name for name, (group, _) in self._every.items() if group is results.trajectories}

    def _elements(self, name: str) -> list[str]:
        if found := [x for x in self._every if stem(x) == name] or [x for x in [spelled(name, self._every)] if x]:
            return found
        raise self._place.error(f"{name[:60]} is not stored", suggest(name, dict.fromkeys(map(stem, self._every))))

    def _in_order(self) -> list[str]:
        """Parameters, outputs, and then trajectories."""
        groups = dict.fromkeys(id(group) for group, _ in self._every.values())
        return [name for own in reversed(groups) for name, (group, _) in self._every.items() if id(group) == own]

    def dataset(self) -> xarray.Dataset:
        import xarray

        from odesweep.engine.storage.lazy import lazily

        ensemble, names, chosen = self._ensemble, self._asked or self._in_order(), dict[str, Any]()
        parts = {stem(name) for name in self._every.keys() - set(names)}  # the arrays that are not asked for whole
        for name in names:
            group, own = self._every[name]
            whole = stem(own) in group.arrays and stem(name) not in parts
            chosen[stem(name) if whole else name] = group[stem(own) if whole else own]
        times = ensemble.time if self._timed.intersection(names) else None
        coordinates = labelled.coordinates(self._system, range(ensemble.draws), ensemble.status, times)
        large = sum(8 * np.prod(each.shape, dtype=float) for each in chosen.values()) > READ_AT_ONCE
        variables, timed = {}, set(map(stem, self._timed))
        for name, each in chosen.items():
            axes = ["draw", "time"][: 1 + (stem(name) in timed)]
            for scale in (each.dims[i][0] for i in range(len(axes), each.ndim)):
                axes.append(axis := scale.name.removeprefix("/"))
                coordinates[axis] = scale.asstr()[:].tolist() if scale.dtype.kind == "O" else scale[:]
            facts = {key: each.attrs[key] for key in _FACTS if key in each.attrs and np.size(each.attrs[key])}
            if (entry := self._system.entries.get(name)) and entry.label:
                facts["label"] = entry.label
            variables[name] = axes, lazily(ensemble.path, each, ensemble.attrs) if large else each[:], facts
        variables = {labelled.apart(name, coordinates): each for name, each in variables.items()}
        return xarray.Dataset(variables, coordinates, {"model": self._system.file.name})

    def frame(self, draws: slice) -> pd.DataFrame:
        ensemble, names = self._ensemble, self._asked or [x for x in self._in_order() if x not in self._timed]
        if not isinstance(draws, slice) or (draws.step or 1) < 0:
            raise (self._place / "draws").error("a slice in increasing order is needed", "Write draws=slice(1000).")
        rows, times = range(ensemble.draws)[draws], ensemble.time if self._timed.intersection(names) else None
        if (size := 16 * len(rows) * (len(names) + 2) * (1 if times is None else len(times))) > available_memory():
            remedy = (
                "Name fewer columns, take some of the draws with draws=slice(...), or use to_xarray(), which is lazy."
            )
            raise self._place.error(f"the table needs {size_text(size)}, more than the memory", remedy)
        datasets = {name: group[own] for name in names for group, own in [self._every[name]]}
        units = {name: each.attrs.get("units", "") for name, each in datasets.items()}
        columns = {name: each[draws] for name, each in datasets.items()}
        return labelled.frame(self._system, rows, ensemble.status[draws], times, columns, units)
