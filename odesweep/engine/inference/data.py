"""Reads the data from a table, once. They are then a part of the study."""

import os
import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.inference import by_group
from odesweep.engine.inference.by_group import S
from odesweep.engine.inference.schema import DataSettings
from odesweep.engine.model.inputs import days_in, times_of
from odesweep.engine.model.system import System
from odesweep.engine.reading import cells
from odesweep.engine.reading.arrays import check_same_order, real_numbers
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.tables import MOST_ROWS, read_table
from odesweep.engine.reading.text import path_from
from odesweep.errors import listing, suggest
from odesweep.kernels.arrays import Floats

_UNITS = {
    "second": ("sec",),
    "minute": ("min",),
    "hour": ("h", "hr"),
    "day": ("d",),
    "week": ("wk",),
    "month": (),
    "year": ("yr",),
}
_KEYS = {"sd": ("normal", "lognormal"), "dispersion": ("negative_binomial",), "trials": ("binomial",)}


def inlined(settings: S, system: System, start: float, fewest: int, folder: Path, place: Place) -> S:
    """With the data as plain lists, in the order of time. What is missing is NaN. It needs the `fewest` times."""
    _check_keys(settings, place / "observe")
    beside = [title for each in settings.observe.values() for title in each.columns.values()]
    filed = isinstance(settings.data, str | os.PathLike)
    if keys := by_group.keys(settings, system, place / "observe"):
        settings, (clock, times, columns, blame) = by_group.read(settings, keys, folder, place)
    else:
        names = list(dict.fromkeys([*settings.observe, *beside]))
        clock, times, columns, blame = (
            _from_file(settings, names, system, folder) if filed else _from_columns(settings, names, place / "data")
        )
    origin = settings.origin or system.file.origin
    if len(distinct := sorted(set(times))) < fewest or len(times) > MOST_ROWS:
        fault = f"{fewest} to {MOST_ROWS:,} rows are needed" + ", at different times" * (len(distinct) < len(times))
        raise (place / "data").error(fault, "Give that many.")
    for name, series in settings.observe.items():
        if len(distinct) == 1 and series.incidence and not series.interval:
            raise (place / "observe" / name).error(
                "the reporting interval cannot be inferred from one row", "Give its interval."
            )
    if isinstance(times[0], datetime):
        unit, (first, second, *_) = timedelta(days_in(system.file.time_unit, system.place)), distinct + distinct[-1:]
        # The start is then the first date, or the beginning of the first reporting interval.
        lead = max(
            each.interval * unit if each.interval else (second - first) * each.incidence
            for each in settings.observe.values()
        )
        origin = origin or (first - lead - start * unit).isoformat()
        times = [(moment - datetime.fromisoformat(origin)) / unit for moment in times]
    order = np.argsort(times, kind="stable")
    if times[order[0]] < start:
        remedy = f"Give [time] a start of {times[order[0]]:.10g} or earlier."
        raise blame(order[0], clock, f"this is before the start, {start:g}", remedy)
    _check_values(settings, columns, blame)
    data = {key: np.take(column, order).astype(float).tolist() for key, column in {clock: times, **columns}.items()}
    source = settings.source or (Path(settings.data).name if filed else "")
    changes = {"data": data, "time": clock, "origin": origin, "source": source}
    return settings.model_copy(update=changes | dict.fromkeys(("sheet", "decimal", "date_format")))


def _from_file(settings: DataSettings, names: list[str], system: System, folder: Path) -> tuple[Any, ...]:
    table = read_table(path_from(folder, settings.data), names, settings.sheet)
    places = {name: table.column(name) for name in names}
    clock, times = times_of(table, settings.time, list(places.values()), settings.date_format, settings.decimal)
    columns = {name: cells.numbers(table, column, settings.decimal) for name, column in places.items()}
    for dimension in (name for name in system.names.dimensions if len(set(times)) < len(times)):
        if (j := table.find(dimension)) is not None and len(set(table.cells(j))) > 1:  # these rows are no replicates
            remedy = f'Observe each group, as in "{names[0]}[{dimension}]", or add the groups up in the table.'
            raise table.error(0, j, f"the rows are by {dimension}, and {names[0]} is not", remedy)
    title = table.header[clock] or "time"
    return title, times, columns, lambda row, name, *why: table.error(row, places.get(name, clock), *why)


def _from_columns(settings: DataSettings, names: list[str], place: Place) -> tuple[Any, ...]:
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
        raise place.error("each row needs a time, and a finite value or NaN in each column", "Correct the other rows.")
    return clock, times.tolist(), columns, lambda row, name, *why: (place / name / int(row)).error(*why)


def _check_keys(settings: DataSettings, place: Place) -> None:
    for (name, series), family in zip(settings.observe.items(), settings.families.values(), strict=True):
        for key, families in _KEYS.items():
            if getattr(series, key) is not None and family not in families:
                remedy = f'Give likelihood = "{families[0]}", or remove it.'
                raise (place / name / key).error(f"this likelihood has no {key}", remedy)
        if family == "binomial" and series.trials is None:
            remedy = 'Give the column with the number tested, as in trials = "tested", or one number for all rows.'
            raise (place / name).error("a binomial likelihood needs its trials", remedy)
        if family == "binomial" and (series.weight or series.weight_column):
            raise (place / name).error("a binomial series is weighted by its trials", "Remove the weight.")


def _check_values(settings: DataSettings, columns: Mapping[str, Floats], blame: Callable[..., Exception]) -> None:
    for (name, series), family in zip(settings.observe.items(), settings.families.values(), strict=True):
        y, checks = columns[name], list[tuple[Any, str, str, str]]()
        if family == "lognormal":
            checks.append(
                (y > 0, name, "a lognormal value must be above 0", "Leave it out, or use another likelihood.")
            )
        elif family != "normal":
            checks.append((y >= 0, name, "a count cannot be negative", 'Correct it, or use likelihood = "normal".'))
        if title := series.weight_column:
            checks.append((columns[title] >= 0, title, "a weight of 0 or more is needed", "Give one for each value."))
        if series.trials is not None:
            title, trials = (
                (series.trials, columns[series.trials]) if isinstance(series.trials, str) else (name, series.trials)
            )
            whole = "Give the number of positives, and not their share."
            checks += [
                (
                    np.ones_like(y) * trials % 1 == 0,
                    title,
                    "a whole number of trials is needed",
                    "Give one for each value.",
                ),
                (y % 1 == 0, name, "a whole number is needed", whole),
                (y <= trials, name, "this is more than the number of trials", "Correct one of the two."),
            ]
        for sound, column, *why in checks:
            if (bad := ~sound & ~np.isnan(y)).any():
                raise blame(bad.argmax(), column, *why)


def clock_doubts(settings: DataSettings, system: System, start: float, spanned: bool, place: Place) -> list[str]:
    """`spanned` tells whether the study has a [time]."""
    times, doubts = settings.data[settings.time], []
    if times[0] - start > 3 * np.ptp(times) > 0:
        fault = f"the model starts at {start:g}, long before the data at {times[0]:g}"
        remedy = f"Say when it starts, as in time = {{ start = {times[0]:.10g}, end = {times[-1]:.10g} }}."
        if not spanned:
            raise (place / "data").error(fault, remedy)
        doubts += [f"{fault.capitalize()}. {remedy}"] * (start == 0)
    theirs, ours = _unit(str(settings.time)), _unit(system.file.time_unit)
    if theirs and ours and theirs != ours:
        doubts.append(f"The column {settings.time!r} is read as {ours}s, the model's unit. Nothing is converted.")
    return doubts


def _unit(title: str) -> str | None:
    words = re.findall(r"[a-z]+", title.casefold())
    return next(
        (unit for word in words[::-1] for unit, short in _UNITS.items() if word.rstrip("s") in (unit, *short)), None
    )


def described(settings: DataSettings) -> str:
    times = settings.data[settings.time]
    span = f"{len(times):,} rows of {listing(settings.observe)}, at {settings.time!r} = {times[0]:g} to {times[-1]:g}"
    return span + f", with time 0 at {settings.origin}" * bool(settings.origin)
