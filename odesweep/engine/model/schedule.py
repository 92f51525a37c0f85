"""Makes a model's controls follow a schedule, by turning them into step series."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.model.model import Model, model_from
from odesweep.engine.reading import cells
from odesweep.engine.reading.arrays import real_numbers
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import members
from odesweep.engine.reading.tables import read_table
from odesweep.engine.reading.text import path_from
from odesweep.errors import suggest
from odesweep.kernels.arrays import Floats


def time_column(controls: Any) -> str:
    return "t" if "time" in controls else "time"


def scheduled(model: Model, schedule: Any, folder: Path, place: Place) -> Model:
    """`schedule` is a table or its file: a column of times, and one for each control that follows it."""
    system, sections = model.system, model.system.sections()
    controls, clock = system.controls, time_column(system.controls)
    if isinstance(schedule, str | os.PathLike):
        path = path_from(folder, schedule)
        columns, place = _read(path, [clock, *controls]), Place(str(path))
    elif hasattr(schedule, "items"):
        columns = {str(name): real_numbers(values, place / str(name)) for name, values in schedule.items()}
    else:
        raise place.error("a table or its file is needed", "Give the .schedule of an optimum, or a CSV file.")
    times = columns.pop(clock if clock in columns else "t", None)
    if times is None or not columns:
        raise place.error(f"a schedule needs the column {clock!r}, and one for a control", "Add what is missing.")
    named = dict[str, str]()
    for key in sorted(columns, key=lambda key: "[" in key):  # an element's column holds over its array's
        if not (found := [name for name in members(key, system.names, place / key) if name in controls]):
            raise place.error(f"the model has no control {key!r}", suggest(key, controls))
        named |= dict.fromkeys(found, key)
    for name, key in named.items():
        values = columns[key]
        if values.shape != times.shape or values.ndim != 1 or len(times) < 2 or not np.isfinite([times, values]).all():
            raise (place / key).error("one number is needed at each of two or more times", "Give one draw's schedule.")
        if (np.diff(times) <= 0).any():
            raise place.error("the times do not increase", "Sort the rows, and keep one for each time.")
        system.check_range(name, values.min(), values.max(), place / key)
        labels = system.entries[name].model_dump(include={"unit", "about"}, exclude_defaults=True)
        series = {"times": times.tolist(), "values": values.tolist(), "interpolation": "step", "source": "a schedule"}
        sections.setdefault("inputs", {})[name] = labels | series
        sections["controls"].pop(name, None)
    return model_from(sections, system.place)


def _read(path: Path, names: list[str]) -> dict[str, Floats]:
    table = read_table(path, names)
    known = {column: name for name in ("t", *names) if (column := table.find(name)) is not None}
    # A column of words is a note. Any other may be a misspelt control, and is refused as one.
    worded = {
        j for j in range(len(table.header)) if all(str(cell)[:1].isalpha() or cell == "" for cell in table.cells(j))
    }
    used = [(j, title) for j, title in enumerate(table.header) if title and (j in known or j not in worded)]
    return {known.get(j, title): cells.complete(table, j) for j, title in used}
