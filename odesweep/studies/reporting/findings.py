"""What an analysis gives back for the terminal, the CSV files and the report."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from odesweep.engine.study.plan import StudyFile
from odesweep.kernels.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    y_name: str
    unit: str
    lines: Mapping[str, Any]
    band: tuple[str, Any, Any] | None = None  # its label and its ends
    x_name: str = ""  # if it is not the time
    origin: str | None = None  # of dated data
    signed: bool = False  # whether the lines are effects, which are ranked by size


class Bars(NamedTuple):
    caption: str
    label: str
    labels: Sequence[str]
    values: Any
    ends: tuple[Any, Any] | None = None
    unit: str = ""
    ranked: bool = True  # whether the labels are parameters, which are shown by the size of their effects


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
    lettered: bool = True  # whether its panels get letters


@dataclass
class Findings:
    title: str
    text: list[str] = field(default_factory=list)
    main: list[str] = field(default_factory=list)  # what it found, in a sentence or two for the top of the report
    items: list[Table | Plot] = field(default_factory=list)
    csv: dict[str, pd.DataFrame] = field(default_factory=dict)
    files: dict[str, bytes] = field(default_factory=dict)  # any others, by their whole names
    warnings: list[str] = field(default_factory=list)
    complete: bool = True  # False if the question could not be answered
    chapters: dict[str, Outcome] = field(default_factory=dict)
    fitted: dict[str, float] = field(default_factory=dict)  # the inputs that it frees, and their estimates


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

    @property
    def numbered(self) -> list[tuple[str, Findings]]:
        """The sections that the report shows, each with its anchor."""
        shown = (each for each in self.sections if (each.text or each.items) and not each.chapters)
        return [(f"section-{i}", each) for i, each in enumerate(shown, 1)]

    @property
    def main(self) -> list[str]:
        later = (f"{name}: {x}" for name, each in self.chapters.items() for x in each.main)
        return [*(x for section in self.sections for x in section.main), *later]

    def tables(self) -> dict[str, pd.DataFrame]:
        """By the paths of their CSV files from the directory, without the suffix."""
        tables = {name: table.reset_index(drop=True) for each in self.sections for name, table in each.csv.items()}
        for chapter in self.chapters.values():
            tables |= {f"{chapter.directory.name}/{name}": table for name, table in chapter.tables().items()}
        return tables
