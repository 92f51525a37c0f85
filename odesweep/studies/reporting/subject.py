"""What an analysis is given: the ensemble, its study, and the draws to use."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from odesweep.engine.columns import column as columns
from odesweep.engine.columns.column import Column, Mapper, Stored, rows_of
from odesweep.engine.reading.dimensions import Array
from odesweep.engine.reading.schema import Section, Whole
from odesweep.engine.running.resumable_run import Progress
from odesweep.engine.storage.file_layout import SLAB_BYTES
from odesweep.engine.storage.reader import Ensemble
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.status import Status

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")
MOST_LISTED_DRAWS = 10_000


class OverDraws(Section):
    """The settings of an analysis that computes something anew for each draw."""

    draws: Whole | None = Field(default=None, ge=1)

    def count(self, file: StudyFile) -> int:
        return min(self.draws or file.design.draws, file.design.draws)


def require_design(plan: Plan, section: str, *methods: str) -> None:
    if not plan.varied:
        raise (plan.place / section).error("this needs parameters that vary", "Add a [vary] section.")
    if plan.posterior and "table" not in methods:
        fault = f"[{section}] needs independent parameters, and those of a posterior are not"
        raise (plan.place / section).error(fault, "Use [prcc], [pawn] or [sensitivity] with a posterior.")
    if (method := plan.file.design.method) not in methods:
        choices = " or ".join(f'"{each}"' for each in methods)
        fault = f'[{section}] cannot use the draws of method = "{method}"'
        raise (plan.place / section).error(fault, f"Give method = {choices} in [design], in a study of its own.")
    if not (plan.output_names or plan.kept):
        raise plan.place.error("the study asks for nothing to rank", 'Add [outputs], such as R0 = "R0", or [keep].')


@dataclass(frozen=True)
class Subject:
    ensemble: Ensemble
    plan: Plan
    progress: Progress
    mapper: Mapper
    overwrite: bool
    selected: NDArray[np.bool_] | None = None
    # The spread of a trajectory at each time, left by an analysis that had to sort it anyway.
    spreads: dict[str, list[dict[str, float]]] = field(default_factory=dict)

    @property
    def threads(self) -> int:
        return self.mapper.workers.threads

    @property
    def large(self) -> bool:
        """Whether its columns are read in blocks."""
        return self.ensemble.draws > columns.IN_MEMORY

    @property
    def study(self) -> StudyFile:
        return self.plan.file

    @property
    def stepping(self) -> Stepping:
        return self.plan.stepping

    @property
    def arrays(self) -> dict[str, Array]:
        """Those of the model and of the outputs."""
        return self.plan.model.system.names.arrays | self.plan.draw_solver.outputs.names.arrays

    @cached_property
    def ok(self) -> NDArray[np.bool_]:
        """The draws that analyses use: those that succeeded, and that [select] keeps."""
        return self.ensemble.ok if self.selected is None else self.ensemble.ok & self.selected

    @property
    def varied(self) -> dict[str, Any]:
        """The stored parameters but for the tuned ones, which follow from these."""
        return {name: each for name, each in self.ensemble.parameters.items() if name not in self.plan.tuned}

    @property
    def posterior(self) -> dict[str, Any]:
        """What the sampler said of its runs."""
        return json.loads(self.ensemble.attrs["posterior"])

    @property
    def baseline(self) -> dict[str, float]:
        """Every input at the model's value, the one in [set], or that of a posterior's best draw. It is tuned."""
        return self.tuned_baseline[0]

    @cached_property
    def tuned_baseline(self) -> tuple[dict[str, float], int | None]:
        """It, and the draw that stands in for it if it cannot be tuned."""
        plan, values = self.plan, self.plan.baseline
        if plan.posterior:
            best = self.posterior["best_draw"]
            values |= {name: float(self.ensemble.parameters[name][best]) for name in plan.posterior.names}
        found, status = plan.setting.tuned.values(plan.untuned(values), 1)
        if not status[0]:
            return values | {name: float(row[0]) for name, row in found.items()}, None
        first = int(self.usable.argmax())
        return values | {name: float(each[first]) for name, each in self.ensemble.parameters.items()}, first

    @cached_property
    def usable(self) -> NDArray[np.bool_]:
        """The draws for which something may be computed anew. A failed one may, unless it lacks a tuned value."""
        return self.ok if self.selected is not None else self.ensemble.status != Status.NOT_TUNED

    def rows(self, settings: OverDraws) -> NDArray[np.intp]:
        """The draws that such an analysis takes."""
        return rows_of(self.usable, np.arange(min(settings.count(self.study), int(np.count_nonzero(self.usable)))))

    def values(self, settings: OverDraws) -> tuple[Values, int]:
        """Every input for those draws, and their number."""
        return self.inputs(rows := self.rows(settings)), len(rows)

    def inputs(self, rows: NDArray[np.intp]) -> Values:
        """Every input for some draws, which are in order."""
        part = slice(rows[0], rows[-1] + 1)
        own = slice(None) if len(rows) == part.stop - part.start else rows - rows[0]
        return {**self.plan.fixed, **{name: each[part][own] for name, each in self.ensemble.parameters.items()}}

    def started(self, values: Values, draws: int | None = None) -> Values:
        """With the start that the study gives them. It is NaN where there is none. With no draws, all are numbers."""
        found = self.plan.setting.whole.values(values, draws or 1)[0]
        return {**values, **(found if draws else {name: float(row[0]) for name, row in found.items()})}

    def per_draw(self, settings: OverDraws, listed: Mapping[str, Any], **labels: str) -> pd.DataFrame:
        """A table of the first of an analysis's draws. The columns may have any names."""
        import pandas as pd

        table = pd.DataFrame({name: values[:MOST_LISTED_DRAWS] for name, values in listed.items()})
        for name, values in reversed((labels | {"draw": self.rows(settings)[: len(table)]}).items()):
            table.insert(0, f"{name} " if name in listed else name, values)
        return table

    def solved(self, output: str) -> bool:
        """False for a formula of the parameters, which has no error from the solver."""
        return bool(self.ensemble.outputs[output].attrs["solved"])

    def over_time(
        self, name: str, what: str, compute: Callable[..., T], pool: Executor, *datasets: Any, rows: Any = None
    ) -> list[T]:
        """`compute` at each time of a trajectory, or of these datasets. Only a few times are in memory at once.

        It gets the values of the good draws, or else of these rows.
        """
        datasets = datasets or (self.ensemble.trajectories[name],)
        dataset = datasets[0]
        results: list[T] = []
        times, tile = dataset.shape[1], dataset.chunks[1] if dataset.chunks else 1
        fits = max(1, SLAB_BYTES // (8 * self.ensemble.draws * len(datasets)))
        width = fits - fits % tile or fits
        for first in range(0, times, width):
            self.progress(f"{what} of {name} over time", first, times)
            slabs = (each[:, first : first + width].T for each in datasets)
            results += pool.map(lambda *columns: compute(*(self.good(each, rows) for each in columns)), *slabs)
        self.progress(f"{what} of {name} over time", times, times)
        return results

    def columns_over_time(
        self, name: str, what: str, compute: Callable[[Column], T], pool: Executor, rows: Any = None, unit: int = 1
    ) -> list[T]:
        """The same for one trajectory, in memory that does not grow with the draws."""
        if not self.large:
            return self.over_time(name, what, lambda values: compute(Column.of(values)), pool, rows=rows)
        results, times = [], len(self.ensemble.time)
        for time in range(times):
            self.progress(f"{what} of {name} over time", time, times)
            results.append(compute(self.column(self.ensemble.trajectories[name], rows, unit, time)))
        return results

    def column(self, dataset: Any, rows: Any = None, unit: int = 1, time: int | None = None) -> Column:
        """As `good`, at any size. Its blocks have whole units of so many draws."""
        if not self.large:
            return Column.of(self.good(dataset if time is None else dataset[:, time], rows))
        path, others = (
            str(self.ensemble.path.absolute()),
            (*(() if time is None else (time,)), *getattr(dataset, "position", ())),
        )
        chosen = self.ok if rows is None else rows
        return Column.in_blocks(lambda part: Stored(path, dataset.name, part, others), chosen, self.mapper, unit)

    def good(self, column: Any, rows: Any = None) -> Floats:
        """A column's values for the draws that are `ok`, or for those in a mask."""
        values, ok = np.ascontiguousarray(column[:], np.float64), self.ok if rows is None else rows
        return values if ok.all() else values[ok]
