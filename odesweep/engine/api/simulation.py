"""What `simulate` returns."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.diagnostics import tally
from odesweep.engine.machine.notebook import summary_html
from odesweep.engine.model.system import System
from odesweep.engine.reading.dimensions import condensed
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import Key, covering, selected
from odesweep.engine.storage import labelled
from odesweep.engine.storage.datasets import scale_names
from odesweep.errors import InputError, counted, listing, suggest
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.symbolic import graph

if TYPE_CHECKING:
    import pandas as pd
    import xarray


class Simulation:
    """What `simulate` returns. `run[name]` is a (draws, times) array of any name in the model.

    An array's dimensions follow those two axes.
    `times` is as given, `status` has a code for each draw, and `ok` is true where that is 0.
    The states of a failed draw are NaN.
    """

    def __init__(
        self,
        system: System,
        values: Values,
        times: Floats,
        kept: dict[graph.Node, Floats],
        status: NDArray[np.uint8],
        index: Any = None,
    ) -> None:
        self._system, self._values, self._kept, self._index = system, values, kept, index
        self.times, self.status = times, status
        self.ok: NDArray[np.bool_] = status == 0

    def __getitem__(self, name: str) -> Floats:
        if (node := self._system.names.get(str(name))) in self._kept:
            return self._kept[node]
        system, key = self._system, self._key(str(name))
        covered = covering([key], system.names, Place("the run"), "")
        rows = self._rows([system.names[element] for element in covered])
        if not key.indices:
            return rows[0]
        shape = [len(each) for each in key.indices.values()]
        values = np.zeros((*shape, len(self.ok), len(self.times)))
        for (_, at), row in zip(covered.values(), rows, strict=True):
            values[tuple(key.where(at).values())] = row
        return np.moveaxis(values, (-2, -1), (0, 1))

    def _key(self, name: str) -> Key:
        try:
            if key := selected(self._system.meant(name) or name, self._system.names, Place("the run")):
                return key
        except InputError as error:
            raise KeyError(str(error).replace("\n", " ")) from None
        raise KeyError(f"The model has no {name}. {suggest(name, self._system.homes)}")

    def _rows(self, nodes: list[graph.Node]) -> list[Floats]:
        leaves: dict[graph.Node, Any] = {graph.TIME: self.times, **self._kept}
        for leaf in graph.walk(nodes, self._kept):
            if leaf.op == "parameter":
                leaves[leaf] = np.reshape(self._values[leaf.name], (-1, 1))
        solved, gaps = graph.reading(nodes, self._kept), np.full(len(self.times), np.nan)
        # A comparison of NaN is 0, which would look like a result.
        return [
            value if node in self._kept else np.where((self.ok | (node not in solved))[:, None], value, gaps)
            for node, value in zip(nodes, graph.evaluate(nodes, leaves), strict=True)
        ]

    def _names(self, names: Iterable[Any]) -> list[str]:
        return labelled.flattened(names) or [name for name, home in self._system.homes.items() if home == "states"]

    def _varied(self) -> dict[str, Floats]:
        return {name: values for name, values in self._values.items() if isinstance(values, np.ndarray)}

    def to_xarray(self, *names: str) -> xarray.Dataset:
        """These names of the model, or else its states, with their labels and units. What varies is a coordinate."""
        import xarray

        system, names_ = self._system, self._names(names)
        draws = np.arange(len(self.ok)) if self._index is None else np.asarray(self._index.to_flat_index())
        coordinates, variables = labelled.coordinates(system, draws, self.status, self.times), dict[str, Any]()
        for name in names_:
            dimensions, entry = list((key := self._key(name)).indices.values()), system.entries[key.name]
            axes = scale_names(dimensions, ["draw", "time", "status", "date"])
            coordinates |= {axis: each.coordinates for axis, each in zip(axes, dimensions, strict=True)}
            variables[labelled.apart(name, coordinates)] = ("draw", "time", *axes), self[name], labelled.facts(entry)
        # A state's name is that of its trajectory, and a name of the user's own comes before one that is made up.
        for name, values in sorted(self._varied().items(), key=lambda pair: pair[0] in system.states):
            if (own := labelled.initial(name) if name in system.states else name) not in names_:
                facts = labelled.facts(system.entries[name])
                coordinates[labelled.apart(own, {*variables, *coordinates})] = "draw", values, facts
        return xarray.Dataset(variables, coordinates, {"model": system.file.name})

    def to_pandas(self, *names: str) -> pd.DataFrame:
        """A row for each draw and time, and a column for each of these names, or else for each state."""
        system = self._system
        keys = [self._key(name) for name in self._names(names)]
        elements = list(dict.fromkeys(x for key in keys for x in covering([key], system.names, Place("the run"), "")))
        columns = dict(zip(elements, self._rows([system.names[name] for name in elements]), strict=True))
        draws = np.arange(len(self.ok)) if self._index is None else self._index.to_flat_index()
        units = {name: system.entries[name].unit for name in elements}
        return labelled.frame(system, draws, self.status, self.times, columns, units)

    def __repr__(self) -> str:
        failed = np.count_nonzero(~self.ok)
        return f"<Simulation: {counted(len(self.ok), 'draw')}, {failed:,} failed, {counted(len(self.times), 'time')}>"

    def _repr_html_(self) -> str:
        system = self._system
        facts = {
            "draws": tally(self.status),
            "times": labelled.times_text(self.times, system.file.time_unit),
            "varied": listing(condensed(self._varied()), 20),
            "states": listing(condensed(system.states), 20),
            "definitions": listing(condensed(system.definitions), 20),
        }
        return summary_html(f"Simulation of {system.file.name}", facts.items())
