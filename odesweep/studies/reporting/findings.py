"""What an analysis is given, and what it gives back for the terminal, the CSV files and the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from odesweep.engine.reading.schema import Section, Whole
from odesweep.engine.running.resumable_run import Progress
from odesweep.engine.storage.file_layout import SLAB_BYTES
from odesweep.engine.storage.reader import Ensemble
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.solve.launch import Stepping

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
    if (method := plan.file.design.method) not in methods:
        choices = " or ".join(f'"{each}"' for each in methods)
        fault = f'[{section}] does not fit the draws of method = "{method}"'
        raise (plan.place / section).error(fault, f"Give method = {choices} in [design], in a study of its own.")
    if not (plan.output_names or plan.kept):
        raise plan.place.error("the study asks for nothing to rank", 'Add [outputs], such as R0 = "R0", or [keep].')


def per_draw(columns: Mapping[str, Any], **labels: str) -> pd.DataFrame:
    """A table of the first draws. The columns may have any names."""
    import pandas as pd

    table = pd.DataFrame({name: values[:MOST_LISTED_DRAWS] for name, values in columns.items()})
    for name, values in reversed((labels | {"draw": table.index}).items()):
        table.insert(0, f"{name} " if name in columns else name, values)
    return table


@dataclass(frozen=True)
class Subject:
    ensemble: Ensemble
    plan: Plan
    progress: Progress
    threads: int
    overwrite: bool
    # The spread of a trajectory at each time, left by an analysis that had to sort it anyway.
    spreads: dict[str, list[dict[str, float]]] = field(default_factory=dict)

    @property
    def study(self) -> StudyFile:
        return self.plan.file

    @property
    def stepping(self) -> Stepping:
        return self.plan.stepping

    @property
    def time_label(self) -> str:
        unit = self.plan.model.system.file.time_unit
        return f"Time ({unit})" if unit else "Time"

    def values(self, settings: OverDraws) -> tuple[Values, int]:
        """Every input for the draws that an analysis takes, failed or not, and their number."""
        draws = settings.count(self.study)
        return {**self.plan.fixed, **{name: each[:draws] for name, each in self.ensemble.parameters.items()}}, draws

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

    def good(self, column: Any, rows: Any = None) -> Floats:
        """A column's values for the draws that succeeded, or for those in a mask."""
        values, ok = np.ascontiguousarray(column[:], np.float64), self.ensemble.ok if rows is None else rows
        return values if ok.all() else values[ok]


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()  # columns to align right
    headline: bool = False  # whether its first rows are also printed at the end of a run
    of: str = ""  # the output or trajectory that it is about


class Lines(NamedTuple):
    """What a figure of one element gives to the figure of its whole array. NAME in the caption is the array."""

    caption: str
    x: Floats
    x_label: str
    y_label: str
    lines: Mapping[str, Any]
    band: tuple[str, Any, Any] | None = None  # its label and its ends
    signed: bool = False  # whether the lines are effects, which are ranked by size


class Bars(NamedTuple):
    caption: str
    label: str
    labels: Sequence[str]
    values: Any
    ends: tuple[Any, Any] | None = None


class Surface(NamedTuple):
    caption: str
    draw: Callable[[Axes], Any]  # gives what the colour bar is for


@dataclass(frozen=True)
class Plot:
    name: str  # of its files, without the suffix
    caption: str
    draw: Callable[[Figure], None]
    of: str = ""
    summary: Lines | Bars | Surface | None = None


@dataclass
class Findings:
    title: str
    text: list[str] = field(default_factory=list)
    items: list[Table | Plot] = field(default_factory=list)
    csv: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    complete: bool = True  # False if the question could not be answered
    chapters: dict[str, Outcome] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """A finished study, as the report and the terminal show it."""

    directory: Path
    study: StudyFile
    model: str
    draws: int
    failed: int
    sections: Sequence[Findings]
    warnings: Sequence[str]
    images: Mapping[str, Any]  # by the name of each plot
    resumed: int = 0  # draws that this run did not have to solve

    @property
    def complete(self) -> bool:
        return all(section.complete for section in self.sections)

    @property
    def chapters(self) -> dict[str, Outcome]:
        return {name: each for section in self.sections for name, each in section.chapters.items()}

    @property
    def all_warnings(self) -> list[str]:
        later = (f"In {name}: {x}" for name, each in self.chapters.items() for x in each.warnings)
        return list(dict.fromkeys([*self.warnings, *later]))

    def tables(self) -> dict[str, pd.DataFrame]:
        """By the paths of their CSV files from the directory, without the suffix."""
        tables = {name: table.reset_index(drop=True) for each in self.sections for name, table in each.csv.items()}
        for chapter in self.chapters.values():
            tables |= {f"{chapter.directory.name}/{name}": table for name, table in chapter.tables().items()}
        return tables
