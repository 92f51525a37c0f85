"""Observations of an array, as in "cases[age]": from a column for each group, or from rows with a column of labels."""

import os
from collections import Counter
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from odesweep.engine.inference.schema import MOST_SERIES, DataSettings, Observed
from odesweep.engine.model.array_files import group_columns, group_titles
from odesweep.engine.model.inputs import times_of
from odesweep.engine.model.system import System
from odesweep.engine.reading import cells
from odesweep.engine.reading.dimensions import Array, size_of, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import Bound, Key, declared, is_declaration
from odesweep.engine.reading.tables import DataTable, read_table
from odesweep.engine.reading.text import path_from
from odesweep.errors import suggest

S = TypeVar("S", bound=DataSettings)


def keys(settings: DataSettings, system: System, place: Place) -> dict[str, Key]:
    """Those whose subscripts are dimensions. Any other, such as OD[600], is just a column's title."""
    dimensions = system.names.dimensions
    found = {
        x: declared([x], dimensions, place).popitem()[1][0] for x in settings.observe if is_declaration(x, dimensions)
    }
    if (count := sum(size_of(key.dimensions) for key in found.values())) > MOST_SERIES:
        raise place.error(f"this makes {count:,} series, and the limit is {MOST_SERIES:,}", "Observe sums of groups.")
    return found


def bound_indices(series: Observed, system: System, place: Place) -> Bound:
    bound = {}
    for index, (name, label) in (series.indices or {}).items():
        if (dimension := system.names.dimensions.get(name)) is None or label not in dimension.positions:
            raise (place / "indices").error(f"the model has no {name} {label!r}", "Remove this key.")
        bound[index] = dimension, dimension.positions[label]
    return bound


def read(settings: S, arrays: dict[str, Key], folder: Path, place: Place) -> tuple[S, tuple[Any, ...]]:
    """The settings with a series for each group, and the columns on the times of all of them."""
    table = _table(settings, arrays, folder, place / "data")
    observe, sources, taken = dict[str, Observed](), dict[str, tuple[DataTable, int]](), set[int]()
    overrides = list[str]()
    for text, series in settings.observe.items():
        if (key := arrays.get(text)) is None:
            if any(stem(text) == each.name for each in arrays.values()):
                overrides.append(text)
                continue
            observe[text], sources[text] = series, (table, table.column(text))
            sources |= {x: (table, table.column(x)) for x in series.columns.values()}
            continue
        array = Array.over(key.name, key.dimensions)
        for at, (own, column, others) in group_columns(table, key.name, key.dimensions, list(array.elements)).items():
            name, labels = array.elements[at], zip(key.indices.items(), at, strict=True)
            changes: dict[str, Any] = {"indices": {x: (each.name, each.labels[i]) for (x, each), i in labels}}
            entry = settings.observe.get(name, series)  # a key for one group holds over the one for all
            for field, title in (series.columns | entry.columns).items():
                changes[field] = title + name[len(key.name) :]
                # A wide table may have such a column for each group too.
                sources[changes[field]] = (
                    own,
                    own.column(title if own.find(changes[field], False) is None else changes[field]),
                )
            observe[name], sources[name] = entry.model_copy(update=changes), (own, column)
            taken.update(others)
    for text in (text for text in overrides if text not in observe):
        raise (place / "observe" / text).error(f"there is no group {text!r}", suggest(text, observe))
    taken.update(column for _, column in sources.values())
    clock, moments = times_of(table, settings.time, list(taken), settings.date_format, settings.decimal)
    when = {line: moment for (line, _), moment in zip(table.rows, moments, strict=True)}
    long, rows = any(own is not table for own, _ in sources.values()), dict[str, dict[int, int]]()
    places, found = dict[tuple[Any, int], int](), dict[str, Any]()  # a place is a time and the number of a replicate
    for name, (own, column) in sources.items():
        found[name], rows[name], seen = cells.numbers(own, column, settings.decimal), {}, Counter[Any]()
        for row, value in enumerate(found[name]):
            i = places.setdefault((moment := when[own.rows[row][0]], seen[moment]), len(places))
            if not (long and own is table):
                seen[moment] += 1
            elif np.isnan(value):
                continue
            elif i in rows[name] and value != found[name][rows[name][i]]:  # it may be repeated in each group's row
                remedy = f'Give it one value for each time, or observe it by group, as "{next(iter(arrays))}" is.'
                raise own.error(row, clock, f"this time is given twice for {name}", remedy)
            rows[name][i] = row
    columns, times = {name: np.full(len(places), np.nan) for name in sources}, [moment for moment, _ in places]
    for name, values in columns.items():
        values[list(rows[name])] = found[name][list(rows[name].values())]

    def blame(i: int, name: str, *why: str) -> Exception:
        if i in rows.get(name, ()):
            return sources[name][0].error(rows[name][i], sources[name][1], *why)
        return table.error(moments.index(times[i]), clock, *why)

    return settings.model_copy(update={"observe": observe}), (
        table.header[clock] or "time",
        times,
        columns,
        blame,
    )


def _table(settings: DataSettings, arrays: dict[str, Key], folder: Path, place: Place) -> DataTable:
    if isinstance(settings.data, str | os.PathLike):
        titles = [
            x
            for key in arrays.values()
            for x in (key.name, *group_titles(key.name, key.dimensions, (0,) * len(key.dimensions)))
        ]
        return read_table(path_from(folder, settings.data), [*titles, *settings.observe], settings.sheet)
    if not hasattr(settings.data, "items"):
        raise place.error("a file, or columns by name, is needed", 'Write data = "cases.csv".')
    given = {str(key): np.asarray(column) for key, column in settings.data.items()}
    if len({column.shape for column in given.values()}) != 1 or next(iter(given.values())).ndim != 1:
        raise place.error("the columns have different lengths", "Give each one value per row.")
    columns = [(x.astype("datetime64[us]") if x.dtype.kind == "M" else x).tolist() for x in given.values()]
    rows = [[x if x == x and x is not None else "" for x in row] for row in zip(*columns, strict=True)]
    return DataTable(str(place), list(given), list(enumerate(rows, 1)))
