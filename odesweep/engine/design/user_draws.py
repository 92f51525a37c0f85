"""The user's own draws. Once read they are packed into the study's text, so that the ensemble needs no other file."""

import base64
import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.design.design import Design
from odesweep.engine.model.system import System
from odesweep.engine.reading import cells
from odesweep.engine.reading.arrays import check_same_order, real_numbers
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.tables import read_table
from odesweep.engine.reading.text import path_from
from odesweep.errors import listing, suggest
from odesweep.kernels.arrays import Floats

MOST_VALUES = 1_000_000
# How the titles begin that a fit's draws have beside its parameters.
DISPERSION_OF = "dispersion of "


@dataclass(frozen=True, eq=False)
class UserDraws:
    """Stands in for a distribution."""

    values: Floats
    family = "table"

    def __str__(self) -> str:
        return f"from a table, {self.low:.6g} to {self.high:.6g}"

    @property
    def low(self) -> float:
        return float(self.values.min())

    @property
    def high(self) -> float:
        return float(self.values.max())

    def quantiles(self, probabilities: Any) -> Floats:
        return np.quantile(self.values, probabilities)


def unpacked(text: str) -> Floats:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(np.float64)


def with_values(design: Design, system: System, by_draws: bool, folder: Path, place: Place) -> tuple[Design, list[str]]:
    """The design with its first rows packed, and a warning about columns that were left out."""
    if (design.file is None) == (design.values is None):
        raise place.error("a table needs one source", 'Give file = "draws.csv", or in Python a DataFrame as values.')
    place /= "values" if design.file is None else "file"
    if design.file is None and hasattr(design.values, "items"):
        check_same_order((column for _, column in design.values.items()), place)
        given = {str(key): column for key, column in design.values.items()}
        chosen = _chosen(list(given), design, system, place)
        columns = {name: _numbers(given[title], place / title) for name, title in chosen.items()}
    elif isinstance(design.file, str | os.PathLike):
        path = path_from(folder, design.file)
        table = read_table(
            path,
            [*(design.columns or ()), *system.settables(design.columns or (), place)] or list(system.inputs),
            design.sheet,
        )
        given = dict.fromkeys(filter(None, table.header))
        chosen = _chosen(list(filter(None, table.header)), design, system, Place(table.origin))
        columns = {name: cells.complete(table, table.header.index(key), design.decimal) for name, key in chosen.items()}
    else:
        raise place.error("a file's name, or a table of values, is needed", "Give one.")
    if len(lengths := set(map(len, columns.values()))) > 1:
        raise place.error("the columns have different lengths", "Give each one value per draw.")
    rows = lengths.pop()
    draws = design.draws if by_draws or "draws" in design.model_fields_set else rows
    if draws > rows:
        raise place.error(f"there are {rows:,} rows for {draws:,} draws", "Leave out draws, and every row is run.")
    if draws * len(columns) > MOST_VALUES:
        raise place.error(f"more than the limit of {MOST_VALUES:,} values", "Thin the sample, or give fewer draws.")
    values = {name: base64.b64encode(each[:draws].astype("<f8").tobytes()).decode() for name, each in columns.items()}
    idle = [] if design.columns else [x for x in given if x not in chosen.values() and not x.startswith(DISPERSION_OF)]
    note = (
        f"The model has no parameter {listing(idle)}, so the table's column is not used. Name the columns to use in "
        "columns = [...]."
    )
    changes = dict.fromkeys(("file", "sheet", "decimal", "columns")) | {"values": values, "draws": draws}
    return design.model_copy(update=changes), [note] * bool(idle)


def _chosen(titles: list[str], design: Design, system: System, place: Place) -> dict[str, str]:
    """The title for each input. Letter case counts, since a model may have both S and s."""
    meant = [(system.meant(re.sub(r"\s+[(\[].*[)\]]$", "", title)), title) for title in titles]
    found = [(name, title) for name, title in meant if name and name in system.inputs]
    if design.columns:
        wanted = dict.fromkeys(system.settables(design.columns, place))
        if lacking := [name for name in wanted if name not in dict(found)]:
            raise place.error(f"there is no column {lacking[0]!r}", suggest(lacking[0], titles))
        found = [(name, title) for name, title in found if name in wanted]
    if not found:
        raise place.error("no column is named for a parameter", f"Name them as in the model: {listing(system.inputs)}.")
    if twice := [name for name, count in Counter(name for name, _ in found).items() if count > 1]:
        raise place.error(f"two columns are for {twice[0]}", "Remove one.")
    return dict(found)


def _numbers(column: Any, place: Place) -> Floats:
    try:
        values = unpacked(column) if isinstance(column, str) else real_numbers(column, place)
    except ValueError:
        raise place.error("these are not real numbers", "Give a list of numbers.") from None
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise place.error("a finite number is needed for each draw", "Fill in or remove the other rows.")
    return values


def user_columns(values: Mapping[str, str] | None) -> dict[str, UserDraws]:
    return {name: UserDraws(unpacked(text)) for name, text in (values or {}).items()}
