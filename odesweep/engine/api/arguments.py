"""The arguments that the functions of the public API share."""

import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odesweep.engine.compute.seasons import Seasons, Year, seasons_of
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.design.by_element import by_draw
from odesweep.engine.machine.resources import available_memory, size_text, thread_count
from odesweep.engine.model.files import ModelLike, as_model
from odesweep.engine.reading.arrays import check_same_order, real_numbers
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Invalid, finite_number, validate
from odesweep.errors import ResultWarning
from odesweep.kernels.arrays import Floats
from odesweep.kernels.solve.launch import Stepping

MOST_TIMES = 10_000_000
# Asking for the free memory takes as long as solving hundreds of draws.
SURELY_FITS = 2**25


class Call:
    """A model and its draws, checked. `given` has what the caller set, and `values` every input."""

    def __init__(self, function: str, model: ModelLike, parameters: Any, threads: int | None) -> None:
        self.place = Place(f"{function}()")
        self.model = as_model(model, self.place / "model")
        self.system, self.threads = self.model.system, thread_count(threads)
        self.given, self.draws = self._given(parameters)
        self.values: dict[str, float | Floats] = {**self.system.defaults, **self.given}
        # The rows of a result keep the labels of a DataFrame's.
        self.index = parameters.index if hasattr(parameters, "columns") and self.given else None

    @property
    def fixed(self) -> dict[str, float]:
        return {name: value for name, value in self.values.items() if not isinstance(value, np.ndarray)}

    def number(self, name: str, value: Any) -> float:
        try:
            return finite_number(value)
        except Invalid as invalid:
            raise (self.place / name).error(invalid.fault, invalid.remedy) from None

    def year(self, period: Any, stepping: Stepping) -> Year | None:
        if period is None:
            return None
        if (period := self.number("period", period)) <= 0:
            raise (self.place / "period").error(
                f"{period:g} is not a period", "Give a positive time, as in period=365."
            )
        return Year(period, stepping)

    def seasons(self, period: Any, start: Any, rtol: float | None, atol: float | None) -> Seasons:
        start = self.number("start", start)
        stepping = validate(SolverSettings, {"rtol": rtol, "atol": atol}, self.place).stepping(start, start, self.place)
        year = self.year(self.number("period", period), stepping)
        assert year
        seasons = seasons_of(self.system, self.given, year, self.place)
        if len(self.fixed) == len(self.values):
            seasons.check(self.values, self.place / "period")
        return seasons

    def times(self, times: ArrayLike | None, start: float) -> Floats:
        place = self.place / "times"
        if times is None:
            raise place.error("no times were given", "Pass times=[...], such as times=range(366).")
        grid = np.atleast_1d(_numbers(times, place))
        if len(grid) > MOST_TIMES:
            raise place.error(f"more than the limit of {MOST_TIMES:,} times", "Ask for fewer.")
        if (np.diff(grid) < 0).any():
            raise place.error("the times are not in increasing order", "Sort them.")
        if grid[0] < start:
            raise place.error(f"time {grid[0]:g} is before the start, {start:g}", "Pass an earlier start=...")
        return grid.copy()

    def check_memory(self, values_a_draw: int) -> None:
        if (size := 8 * values_a_draw * self.draws) > SURELY_FITS and size > available_memory():
            remedy = "Ask for fewer draws or times, or use run_study, which streams to disk."
            raise self.place.error(f"the result needs {size_text(size)}, more than this machine's memory", remedy)

    def _given(self, parameters: Any) -> tuple[dict[str, float | Floats], int]:
        if parameters is not None and not hasattr(parameters, "items"):
            remedy = "Give a dict or a DataFrame, and the other arguments by keyword."
            raise (self.place / "parameters").error("names are needed", remedy)
        given: dict[str, float | Floats] = {}
        lengths: dict[int, str] = {}
        items = [] if parameters is None else list(parameters.items())
        check_same_order(
            (value for key, value in items if str(key) not in self.system.names.arrays), self.place / "parameters"
        )
        if len(written := {str(key): value for key, value in items}) < len(items):
            twice = Counter(str(key) for key, _ in items).most_common(1)[0][0]
            raise (self.place / "parameters" / twice).error(f"{twice} is given twice", "Remove one.")
        covered = self.system.covered(written, self.place / "parameters", "is given twice")
        # A DataFrame's columns are draws, whatever they are for.
        arrays = {key.text: key for key, _ in covered.values() if key.indices and not hasattr(parameters, "columns")}
        columns = {key.text: key for key, _ in covered.values() if len(key.indices) == 1 and key.text not in arrays}
        for key in columns.values():
            (dimension,) = key.indices.values()
            if (
                not dimension.counted
                and len(parameters) > 1
                and all(isinstance(x, str) and x in dimension.positions for x in parameters.index)
            ):
                remedy = f"A DataFrame has a row for each draw. For values by {dimension.name}, pass dict(frame)."
                raise (self.place / "parameters" / key.text).error(f"the rows are labelled by {dimension.name}", remedy)
        found = {x: by_draw(written[x], key, self.system, self.place / "parameters" / x) for x, key in arrays.items()}
        for name, (key, at) in covered.items():
            place, value = self.place / "parameters" / key.text, found.get(key.text, written[key.text])
            if key.text in found and isinstance(value, dict):
                value = value.get(tuple(key.where(at).values()), 0.0)
            array = _numbers(value, place)
            if name in self.system.controls:
                self.system.check_range(name, array.min(), array.max(), place)
            # A copy is contiguous, and the caller may change theirs.
            given[name] = array.copy() if array.ndim else float(array)
            if array.ndim:
                lengths.setdefault(len(array), name)
            if len(lengths) > 1:
                sizes = " but ".join(f"{other} has {length} values" for length, other in lengths.items())
                raise place.error(sizes, "Give each array one value per draw, and a plain number for what is fixed.")
        return given, next(iter(lengths), 1)


def warn(messages: Iterable[str], depth: int = 1) -> None:
    """At the user's line, which is this many calls above the caller."""
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=2 + depth)


def _numbers(value: Any, place: Place) -> Floats:
    array = real_numbers(value, place)
    if array.ndim > 1 or not array.size:
        raise place.error(f"an array of shape {array.shape} does not fit", "Give a flat array that is not empty.")
    if not np.isfinite(array).all():
        bad = np.flatnonzero(~np.isfinite(array))
        raise place.error(
            f"value {bad[0]} is {array.flat[bad[0]]}", "Remove or replace the values that are not finite."
        )
    return array
