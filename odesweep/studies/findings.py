"""What an analysis is given, and what it gives back for the terminal, the CSV files and the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from odesweep.engine.ensemble import Ensemble
from odesweep.engine.plan import StudyFile
from odesweep.engine.store import Progress
from odesweep.kernels.launch import Floats, Stepping

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Subject:
    ensemble: Ensemble
    study: StudyFile
    stepping: Stepping
    progress: Progress

    def solved(self, output: str) -> bool:
        """False for a formula of the parameters, which has no error from the solver."""
        return bool(self.ensemble.outputs[output].attrs["solved"])

    def good(self, column: Any) -> Floats:
        """A column's values for the draws that succeeded."""
        values, ok = np.ascontiguousarray(column[:]), self.ensemble.ok
        return values if ok.all() else values[ok]


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[int] = ()  # columns to align right
    headline: bool = False  # whether its first rows are also printed at the end of a run


@dataclass(frozen=True)
class Plot:
    name: str  # of its files, without the suffix
    caption: str
    draw: Callable[[Figure], None]


@dataclass
class Findings:
    title: str
    text: list[str] = field(default_factory=list)
    items: list[Table | Plot] = field(default_factory=list)
    csv: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    complete: bool = True  # False if the question could not be answered
