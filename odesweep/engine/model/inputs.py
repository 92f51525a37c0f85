"""A model's [inputs]: series in time, read from tables. Once read they are plain lists, so a model needs no files."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from odesweep.engine.model.array_files import group_columns, group_titles
from odesweep.engine.model.array_values import is_single
from odesweep.engine.model.labels import matched
from odesweep.engine.reading import cells
from odesweep.engine.reading.dimensions import Dimension, Position
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import Key
from odesweep.engine.reading.schema import Described, FromFile, Invalid, Number, Section, Text, validate
from odesweep.engine.reading.tables import MOST_ROWS, DataTable, read_table
from odesweep.errors import InputError, ResultWarning
from odesweep.kernels.arrays import Floats

DAYS = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1,
    "week": 7,
    "month": 365.25 / 12,
    "year": 365.25,
}
# A series of this many times is regular if this share of its spacings are near their median. Months differ by a tenth.
FEWEST_REGULAR, REGULAR, NEAR, GAP = 6, 0.75, 0.15, 1.5
# Spreadsheets count days from 1900. These are the years 1940 to 2120.
SERIAL_DAYS = 15_000, 80_000

_TIME_NAMES = "time", "t", "date", "day"
_OF_FILES = "file", "column", "time", "sheet", "decimal", "date_format"
_BRIDGE = 'Fill it in, or add gaps = "bridge" to interpolate across.'


def _listed(value: Any) -> Any:
    return list(value) if hasattr(value, "__len__") and np.ndim(value) == 1 else value


def _moment(value: Any) -> str:
    try:
        return cells.as_moment(value if isinstance(value, date) else datetime.fromisoformat(value)).isoformat()
    except (TypeError, ValueError, OverflowError):
        raise Invalid(f"{str(value)[:60]!r} is not a date", "Write it as 2024-03-31.") from None


Moment = Annotated[str, BeforeValidator(_moment)]
Numbers = Annotated[list[Number], BeforeValidator(_listed)]


class Knots(Section):
    times: Numbers = Field(max_length=MOST_ROWS)
    values: Numbers = Field(max_length=MOST_ROWS)


class Input(Described, FromFile):
    """For an array, `values` has a series for each label. It is stored as `groups`, by the name of each element."""

    time: Text | None = None
    date_format: Text | None = None
    times: Numbers | None = Field(default=None, max_length=MOST_ROWS)
    values: Any = None
    groups: dict[str, Knots] | None = None
    interpolation: Literal["step", "linear", "cubic"] = "linear"
    period: Number | None = Field(default=None, gt=0)
    gaps: Literal["refuse", "bridge"] = "refuse"

    @model_validator(mode="after")
    def _one_source(self) -> "Input":
        if self.times is None and self.values is None and (self.file is None) != (self.groups is None):
            return self
        if self.times is None or self.values is None or self.groups or any(getattr(self, key) for key in _OF_FILES):
            raise Invalid("a series needs one source", 'Give file = "..." with its column, or else times and values.')
        return self

    @property
    def span(self) -> tuple[float, float]:
        """Where it has values. The last of a step series holds as long as the one before."""
        assert self.times
        last = 2 * self.times[-1] - self.times[-2] if self.interpolation == "step" else self.times[-1]
        return (-np.inf, np.inf) if self.period else (self.times[0], last)


Blame = Callable[[int, bool, str, str], InputError]  # a row, whether its value or its time, the fault and the remedy
Members = tuple[Key, dict[str, Position]]  # a key, and the elements that it holds for


def resolved(
    inputs: Mapping[str, Input],
    members: Mapping[str, Members],
    origin: str | None,
    unit: str,
    folder: Path | None,
    place: Place,
) -> tuple[dict[str, Input], dict[str, Input], str | None]:
    """The series of each element and of each key, in the order of time, and the date of time 0 if any has dates."""
    read = {text: _read(inputs[text], *each, folder, place / "inputs" / text) for text, each in members.items()}
    if firsts := [
        min(times) for each in read.values() for times, _, _ in each.values() if isinstance(times[0], datetime)
    ]:
        origin = origin or min(firsts).isoformat()
        days = days_in(unit, place)
    series, inlined = dict[str, Input](), dict[str, Input]()
    for text, entry in inputs.items():
        source = entry.source or (f"{Path(entry.file).name}, column {entry.column or text}" if entry.file else "")
        bare = entry.model_copy(
            update=dict.fromkeys((*_OF_FILES, "times", "values", "groups")) | {"source": source, "gaps": "refuse"}
        )
        groups = {}
        for name, (times, values, error) in read.get(text, {}).items():
            if isinstance(times[0], datetime):
                zero = datetime.fromisoformat(str(origin))
                times = [(moment - zero) / timedelta(days) for moment in times]
            x, y = _tidied(np.array(times), values, entry, error, place / "inputs" / text)
            groups[name] = Knots.model_construct(times=x.tolist(), values=y.tolist())
            series[name] = inlined[text] = bare.model_copy(update=dict(groups[name]))
        if not groups or members[text][0].indices:
            inlined[text] = bare.model_copy(update={"groups": groups})
    return series, inlined, origin


def _read(
    entry: Input, key: Key, positions: Mapping[str, Position], folder: Path | None, place: Place
) -> dict[str, tuple[list[Any], Floats, Blame]]:
    dimensions, name = list(key.indices.values()), entry.column or key.name
    opened = {element: tuple(key.where(at).values()) for element, at in positions.items()}
    if entry.file is None:
        if lacking := [] if entry.groups is None else [element for element in positions if element not in entry.groups]:
            raise (place / "groups").error(f"there is no series for {lacking[0]}", "Add it.")
        found = entry.groups or _by_label(entry, dimensions, opened, place)
        return {element: _listed_series(found[element], place) for element in positions}
    titles = group_titles(name, dimensions, next(iter(opened.values()))) if dimensions else []
    table = read_table(entry.path(folder, place), [name, *titles], entry.sheet)
    columns: dict[Position, tuple[DataTable, int, list[int]]] = (
        group_columns(table, name, dimensions, list(opened.values()))
        if dimensions
        else {(): (table, table.column(name), [table.column(name)])}
    )
    clocks = dict[int, tuple[int, list[Any]]]()  # the groups of a wide table share one

    def of(table: DataTable, column: int, taken: list[int]) -> tuple[list[Any], Floats, Blame]:
        if id(table) not in clocks:
            clocks[id(table)] = times_of(table, entry.time, taken, entry.date_format, entry.decimal)
        clock, times = clocks[id(table)]
        values = cells.numbers(table, column, entry.decimal)
        return times, values, lambda row, value, *why: table.error(row, column if value else clock, *why)

    return {element: of(*columns[at]) for element, at in opened.items()}


def _by_label(
    entry: Input, dimensions: Sequence[Dimension], opened: Mapping[str, Position], place: Place
) -> dict[str, Knots]:
    """One series stands for all groups. An array has a row for each time, or else for each label."""

    def split(values: Any, depth: int) -> dict[Position, Any]:
        if depth == len(dimensions) or (
            not hasattr(values, "keys") and not is_single(values) and all(map(is_single, values))
        ):
            return {at[depth:]: values for at in opened.values()}
        dimension, count = dimensions[depth], len(entry.times or ())
        if hasattr(values, "keys") and getattr(values, "ndim", 2) == 2:
            order = matched(labels := list(values.keys()), dimension, lambda _, *why: (place / "values").error(*why))
            parts = dict(zip(order, (values[label] for label in labels), strict=True))
        elif hasattr(values, "keys"):
            return split(list(values), depth)
        elif not is_single(values) and len(values) == len(dimension) != count:
            parts = dict(enumerate(values))
        elif (
            not is_single(values)
            and len(values) == count != len(dimension)
            and all(not is_single(x) and len(x) == len(dimension) for x in values)
        ):
            parts = {i: [row[i] for row in values] for i in range(len(dimension))}
        else:
            remedy = f"Give a series for each {dimension.name}, by label: {{ {dimension.labels[0]} = [...], ... }}."
            raise (place / "values").error("these cannot be matched to the times and the labels", remedy)
        return {(i, *at): x for i, part in parts.items() for at, x in split(part, depth + 1).items()}

    found = split(entry.values, 0)
    return {name: validate(Knots, {"times": entry.times, "values": found[at]}, place) for name, at in opened.items()}


def _listed_series(knots: Knots, place: Place) -> tuple[list[Any], Floats, Blame]:
    if len(knots.times) != len(knots.values):
        raise place.error(
            f"there are {len(knots.times)} times and {len(knots.values)} values", "Give one value per time."
        )
    if not knots.times:
        raise place.error("the series is empty", "Give at least two times.")
    return (
        knots.times,
        np.array(knots.values),
        lambda row, value, *why: (place / ("values" if value else "times") / row).error(*why),
    )


def days_or_none(unit: str) -> float | None:
    return DAYS.get((unit or "day").strip().casefold().removesuffix("s"))


def days_in(unit: str, model: Place) -> float:
    if (days := days_or_none(unit)) is None:
        raise (model / "time_unit").error(f"dates cannot be counted in {unit!r}", f"Use one of: {', '.join(DAYS)}.")
    return days


def dates_of(times: Any, origin: str, unit: str) -> Any:
    """To the second."""
    seconds = np.round(np.asarray(times, float) * days_in(unit, Place("the model")) * 86400)
    return np.datetime64(datetime.fromisoformat(origin), "s") + seconds.astype("timedelta64[s]")


def times_of(
    table: DataTable, name: str | None, values: list[int], date_format: str | None, decimal: str | None
) -> tuple[int, list[Any]]:
    """The column of times beside those of the values, and its numbers or dates."""
    clock = table.column(name) if name else _time_column(table, values)
    for row, cell in enumerate(table.cells(clock)):
        if cells.is_missing(cell):
            raise table.error(row, clock, "the time is missing", "Fill it in, or remove the row.")
    if date_format or cells.holds_dates(table, clock):
        return clock, cells.dates(table, clock, date_format)
    times = cells.numbers(table, clock, decimal, codes=False).tolist()
    if table.find("date") == clock and SERIAL_DAYS[0] < min(times) <= max(times) < SERIAL_DAYS[1]:
        remedy = "Format the column as dates and save again. If these are the model's times, rename it."
        raise table.error(0, clock, f"{times[0]:g} looks like a spreadsheet's number for a date", remedy)
    return clock, times


def _time_column(table: DataTable, values: list[int]) -> int:
    found = [j for name in _TIME_NAMES if (j := table.find(name)) is not None and j not in values]
    if len(found) > 1:
        names = " or ".join(repr(table.header[j]) for j in found)
        raise InputError(f'{table.origin}: the time could be in {names}.\nSay which, with time = "...".')
    others = (
        j for j, title in enumerate(table.header) if j not in values and any(cell != "" for cell in table.cells(j))
    )
    if (clock := next(iter(found), next(others, None))) is None:
        raise InputError(f"{table.origin}: there is no column of times.\nAdd one beside the values.")
    if not found and (rival := next((j for j in others if _rises(table, j)), None)) is not None:
        titles = f"{table.header[clock]!r} is used as the time, and not {table.header[rival]!r}"
        warnings.warn(f'{table.origin}: {titles}. Say which, with time = "...".', ResultWarning, stacklevel=2)
    return clock


def _rises(table: DataTable, column: int) -> bool:
    try:
        values = list(cells.dates(table, column) if cells.holds_dates(table, column) else cells.numbers(table, column))
        return all(a < b for a, b in pairwise(values))
    except InputError:
        return False


def _tidied(times: Floats, values: Floats, entry: Input, error: Blame, place: Place) -> tuple[Floats, Floats]:
    rows = np.argsort(times, kind="stable")
    if len(twice := np.flatnonzero(np.diff(times[rows]) == 0)):
        raise error(rows[twice[0] + 1], False, "this time is given twice", "Keep one row for each time.")
    if len(empty := np.flatnonzero(np.isnan(values))) and entry.gaps == "refuse":
        raise error(empty[0], True, "the value is missing", _BRIDGE)
    rows = rows[~np.isnan(values[rows])]
    if entry.period and len(rows) > 1 and (reach := times[rows[-1]] - times[rows[0]]) >= entry.period * (1 - 1e-9):
        if reach > entry.period * (1 + 1e-9) or values[rows[-1]] != values[rows[0]]:
            remedy = "Give one period's rows. A last row exactly a period after the first must repeat its value."
            raise error(
                rows[-1], False, f"this is {reach:g} after the first time, and the period is {entry.period:g}", remedy
            )
        rows = rows[:-1]
    if len(rows) < 2:
        raise place.error("the series has fewer than two values", "Give more, or use a parameter.")
    spacings = np.diff(times[rows], append=[times[rows[0]] + entry.period] if entry.period else [])
    usual = np.median(spacings)
    regular = len(rows) >= FEWEST_REGULAR and np.mean(abs(spacings / usual - 1) < NEAR) >= REGULAR
    if entry.file and entry.gaps == "refuse" and regular and len(wide := np.flatnonzero(spacings > GAP * usual)):
        until = "the series repeats" if wide[0] == len(rows) - 1 else "the next time"
        raise error(
            rows[wide[0]],
            False,
            f"a gap of {spacings[wide[0]]:g} follows until {until}, where {usual:g} is usual",
            _BRIDGE,
        )
    return times[rows], values[rows]


def series_text(series: Input) -> str:
    assert series.times and series.values
    text = f"{len(series.times):,} values from {min(series.values):g} to {max(series.values):g}"
    text += f" at times {series.times[0]:g} to {series.times[-1]:g}, {series.interpolation}"
    return text + (f", repeating every {series.period:g}" if series.period else "")
