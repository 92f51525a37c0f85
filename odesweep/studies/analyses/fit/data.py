"""The observations: read from a table once, and then a part of the study."""

import os
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.model.inputs import days_in, times_of
from odesweep.engine.model.model import System
from odesweep.engine.reading import cells
from odesweep.engine.reading.arrays import check_same_order, real_numbers
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.tables import MOST_ROWS, read_table
from odesweep.engine.reading.text import path_from
from odesweep.errors import suggest
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit import by_group
from odesweep.studies.analyses.fit.schema import Settings

FEWEST_ROWS = 3
# Spacings within this share of the usual one are even. Months differ by a tenth.
EVEN = 0.15


def inlined(settings: Settings, system: System, start: float, folder: Path, place: Place) -> Settings:
    """With the data as plain lists, in the order of time. What is missing is NaN."""
    weights = [each.weight_column for each in settings.observe.values() if each.weight_column]
    filed = isinstance(settings.data, str | os.PathLike)
    if keys := by_group.keys(settings, system, place / "observe"):
        settings, (clock, times, columns, blame) = by_group.read(settings, keys, folder, place)
    else:
        names = list(dict.fromkeys([*settings.observe, *weights]))
        clock, times, columns, blame = (_from_file if filed else _from_columns)(settings, names, folder, place / "data")
    origin = settings.origin or system.file.origin
    if len(times) < FEWEST_ROWS or len(times) > MOST_ROWS:
        raise (place / "data").error(f"{FEWEST_ROWS} to {MOST_ROWS:,} rows are needed", "Give that many.")
    if isinstance(times[0], datetime):
        unit, (first, second, *_) = timedelta(days_in(system.file.time_unit, system.place)), sorted(times)
        # The start is then the first date, or the beginning of the first reporting interval.
        lead = max(
            each.interval * unit if each.interval else (second - first) * each.incidence
            for each in settings.observe.values()
        )
        origin = origin or (first - lead - start * unit).isoformat()
        times = [(moment - datetime.fromisoformat(origin)) / unit for moment in times]
    order = np.argsort(times, kind="stable")
    if len(twice := np.flatnonzero(np.diff(np.take(times, order)) == 0)):
        raise blame(
            order[twice[0] + 1],
            clock,
            "this time is given twice",
            "Put replicates in columns of their own, and observe each.",
        )
    if times[order[0]] < start:
        remedy = f"Give [time] a start of {times[order[0]]:.10g} or earlier."
        raise blame(order[0], clock, f"this is before the start, {start:g}", remedy)
    for name, series in settings.observe.items():
        if settings.likelihood != "normal" and (bad := columns[name] < 0).any():
            raise blame(bad.argmax(), name, "a count cannot be negative", 'Mend it, or use likelihood = "normal".')
        if series.weight_column and (bad := ~(columns[series.weight_column] >= 0) & ~np.isnan(columns[name])).any():
            raise blame(
                bad.argmax(), series.weight_column, "a weight of 0 or more is needed", "Give one for each value."
            )
    data = {key: np.take(column, order).astype(float).tolist() for key, column in {clock: times, **columns}.items()}
    source = settings.source or (Path(settings.data).name if filed else "")
    changes = {"data": data, "time": clock, "origin": origin, "source": source}
    return settings.model_copy(update=changes | dict.fromkeys(("sheet", "decimal", "date_format")))


def _from_file(settings: Settings, names: list[str], folder: Path, place: Place) -> tuple[Any, ...]:
    table = read_table(path_from(folder, settings.data), names, settings.sheet)
    places = {name: table.column(name) for name in names}
    clock, times = times_of(table, settings.time, list(places.values()), settings.date_format, settings.decimal)
    columns = {name: cells.numbers(table, column, settings.decimal) for name, column in places.items()}
    title = table.header[clock] or "time"
    return title, times, columns, lambda row, name, *why: table.error(row, places.get(name, clock), *why)


def _from_columns(settings: Settings, names: list[str], folder: Path, place: Place) -> tuple[Any, ...]:
    if not hasattr(settings.data, "items"):
        raise place.error("a file, or columns by name, is needed", 'Write data = "cases.csv".')
    given = {str(key): column for key, column in settings.data.items()}
    check_same_order(given.values(), place)
    others = [key for key in ("time", "t", "date", "day", *given) if key in given and key not in names]
    for name in (name for name in (*names, settings.time or next(iter(others), "time")) if name not in given):
        raise place.error(f"there is no column {name!r}", suggest(name, given))
    clock = settings.time or others[0]
    dated = np.asarray(given[clock]).dtype.kind == "M"
    columns = {name: real_numbers(given[name], place / name) for name in (*names, *[clock] * (not dated))}
    times = np.asarray(given[clock], "datetime64[us]") if dated else columns.pop(clock)
    if (
        times.ndim != 1
        or np.isnan(times).any()
        or any(x.shape != times.shape or np.isinf(x).any() for x in columns.values())
    ):
        raise place.error("each row needs a time, and a finite value or NaN in each column", "Mend the other rows.")
    return clock, times.tolist(), columns, lambda row, name, *why: (place / name / int(row)).error(*why)


@dataclass(frozen=True)
class Observations:
    """Arrays are by series and row. The rows of the forecast follow those of the data, with no values."""

    names: list[str]
    times: Floats
    begins: Floats  # of each incidence's interval; NaN for a level
    values: Floats  # NaN where missing
    weights: Floats  # 0 where missing
    rows: int  # of data
    spacing: float
    doubts: list[str]

    @property
    def even(self) -> bool:
        return bool((abs(np.diff(self.times) / self.spacing - 1) < EVEN).all())


def observations(settings: Settings, start: float) -> Observations:
    known = np.array(settings.data[settings.time])
    spacing, padding, doubts = float(np.median(np.diff(known))), [np.nan] * settings.forecast, []
    times = np.append(known, known[-1] + spacing * np.arange(1, 1 + settings.forecast))
    values = np.array([settings.data[name] + padding for name in settings.observe])
    begins, weights = np.full(values.shape, np.nan), np.ones(values.shape)
    for i, (name, series) in enumerate(settings.observe.items()):
        weights[i] = (series.weight or 1) * (
            np.array(settings.data[series.weight_column] + padding) if series.weight_column else 1
        )
        if not series.incidence:
            continue
        begins[i] = times - series.interval if series.interval else np.append(2 * times[0] - times[1], times[:-1])
        if (early := (begins[i] < start - 1e-9 * spacing) & ~np.isnan(values[i])).any():
            doubts.append(
                f"The interval of the first {name} begins before the start, so it is left out. Start earlier."
            )
        if not series.interval and (abs(np.diff(known) / spacing - 1) >= EVEN).any():
            doubts.append(
                f"The rows are unevenly spaced, and each {name} is taken to count all since the row before. If rows "
                f"are missing, give the length of a report: interval = {spacing:g}."
            )
        values[i, early], begins[i] = np.nan, np.maximum(begins[i], start)
    for name, row in zip(settings.observe, values, strict=True):
        if settings.likelihood != "normal" and (row % 1 > 0).any():
            doubts.append(f'{name} is not all whole numbers. Unless it counts something, use likelihood = "normal".')
    weights[np.isnan(values)] = 0
    return Observations(
        list(settings.observe),
        times,
        begins,
        np.where(weights > 0, values, np.nan),
        weights,
        len(known),
        spacing,
        doubts,
    )
