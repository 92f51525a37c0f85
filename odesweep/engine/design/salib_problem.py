"""Reads a SALib problem, as a dictionary or a parameter file, into the entries of [vary] and the groups."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.reading.document import MINUS_SIGNS, Place
from odesweep.engine.reading.schema import Invalid, finite_number
from odesweep.engine.reading.text import path_from, read_text
from odesweep.errors import InputError, suggest

_PLAIN = {"unif": "uniform", "logunif": "loguniform", "norm": "normal", "lognorm": "lognormal", "weibull": "weibull"}
_COUNTS = dict.fromkeys(_PLAIN, (2,)) | {"triang": (2, 3), "truncnorm": (4,)}


def is_problem(vary: Any) -> bool:
    """An entry of [vary] is a table, so a parameter called `names` is not taken for SALib's key."""
    return isinstance(vary, str | os.PathLike) or (
        isinstance(vary, Mapping) and "bounds" in vary and "names" in vary and not isinstance(vary["names"], Mapping)
    )


def translated(problem: Any, folder: Path, place: Place) -> tuple[dict[str, Any], dict[str, list[str]]]:
    rows = _from_dictionary(problem, place) if isinstance(problem, Mapping) else _from_file(path_from(folder, problem))
    vary, groups = {}, dict[str, list[str]]()
    for where, name, bounds, group, family in rows:
        if name in vary:
            raise where.error(f"{name} is listed twice", "Remove one.")
        try:
            vary[name] = _entry(family, [finite_number(bound) for bound in bounds])
        except Invalid as invalid:
            raise where.error(invalid.fault, invalid.remedy) from None
        groups.setdefault(group, []).append(name)
    return vary, {group: names for group, names in groups.items() if names != [group]}


def _entry(family: str, bounds: list[float]) -> dict[str, Any]:
    if family not in _COUNTS:
        raise Invalid(f"SALib has no distribution {family!r}", suggest(family, _COUNTS))
    if family == "weibull" and len(bounds) == 3 and bounds.pop():
        raise Invalid("a Weibull distribution cannot be shifted", "Add the shift in the model's formulas.")
    if len(bounds) not in _COUNTS[family]:
        raise Invalid(f"{family} needs {_COUNTS[family][-1]} numbers here", "Give that many.")
    if family == "triang":  # its peak is a share of the way, and its start may be left out
        low, high, share = [0.0, *bounds][-3:]
        return {"triangular": [low, low + share * (high - low), high]}
    if family == "truncnorm":
        return {"normal": bounds[2:], "min": bounds[0], "max": bounds[1]}
    return {_PLAIN[family]: bounds}


def _from_dictionary(problem: Mapping[str, Any], place: Place) -> list[tuple[Any, ...]]:
    columns = {}
    for key in "names", "bounds", "groups", "dists":
        if (column := problem.get(key)) is not None:
            if not isinstance(column, list | tuple | np.ndarray) or len(column) != len(problem["names"]):
                raise (place / key).error("a list with one entry for each name is needed", "Give one.")
            columns[key] = list(column)
    names = list(map(str, columns.get("names", ())))
    if not names or "bounds" not in columns or problem.get("num_vars", len(names)) != len(names):
        raise place.error("the names, their bounds and num_vars do not match", "Give one pair of bounds for each name.")
    return [
        (
            place / name,
            name,
            bounds if isinstance(bounds, list | tuple | np.ndarray) else [bounds],
            str(group),
            str(family),
        )
        for name, bounds, group, family in zip(
            names,
            columns["bounds"],
            columns.get("groups", names),
            columns.get("dists", ["unif"] * len(names)),
            strict=True,
        )
    ]


def _from_file(path: Path) -> list[tuple[Any, ...]]:
    """SALib's own reader guesses the delimiter from the first kilobyte, and names no line when it fails."""
    rows: list[tuple[Any, ...]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (line := line.strip()) or line.startswith("#"):
            continue
        mark = next((mark for mark in "\t;," if mark in line), None)
        words = [word.strip().strip("\"'") for word in line.rstrip(mark).split(mark)]
        where = Place(f"{path}, line {number}")
        if not 3 <= len(words) <= 5:
            raise where.error(
                "this is not a parameter", "Write its name, two bounds, and maybe a group and a distribution."
            )
        name, low, high, group, family = [*words, "", ""][:5]
        if not rows and not re.search(r"\d", low + high):  # column names
            continue
        bounds = [re.sub(f"[{MINUS_SIGNS}]", "-", bound) for bound in (low, high)]
        rows.append((where, name, bounds, name if group in ("", "NA") else group, family or "unif"))
    if not rows:
        raise InputError(f"{path}: it lists no parameter.\nWrite a line for each: its name and two bounds.")
    return rows
