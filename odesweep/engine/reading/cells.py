"""Reads a table's column as numbers or dates. A spelling is chosen for the whole column, and never guessed."""

import math
import re
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from odesweep.engine.reading.document import MINUS_SIGNS
from odesweep.engine.reading.tables import DataTable
from odesweep.kernels.arrays import Floats

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", ".", ".."}
_MISSING_CODES = {-999.0, -999.9, -9999.0, -9999.9, -99999.0}
_TIDY = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("\xa0\u202f\u2009'’", " "))
_NUMBERS = {
    point: re.compile(
        rf"[-+]?(?:(?:[1-9][0-9]{{0,2}}(?:[{mark} ][0-9]{{3}})+|[0-9]+)(?:[{point}][0-9]*)?|[{point}][0-9]+)"
        r"(?:[eE][-+]?[0-9]+)?"
    )
    for point, mark in (".,", ",.")
}
_DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d.%m.%Y", "%d.%m.%y", "%y-%m-%d"]
_DAYS += [mark.join((*order, year)) for mark in "/-" for order in (("%d", "%m"), ("%m", "%d")) for year in ("%Y", "%y")]
_DAYS += [
    form.replace("M", name)
    for name in ("%b", "%B")
    for form in ("%d M %Y", "M %d %Y", "%d-M-%Y", "%d-M-%y", "%dM%Y", "%Y-M-%d")
]
_MONTHS = ["%Y-%m", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y"]
_DATES = [day + clock for day in _DAYS for clock in ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")] + _MONTHS


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and cell.translate(_TIDY).casefold() in _MISSING


def is_number(cell: Any) -> bool:
    """In some spelling. A missing one counts."""
    return any(_number(cell, point) is not None for point in _NUMBERS)


def numbers(table: DataTable, column: int, decimal: str | None = None, codes: bool = True) -> Floats:
    """NaN where a cell is empty, says that it is missing, or has one of the `codes` for that, such as -999."""
    cells = table.cells(column)
    readings = {point: [_number(cell, point) for cell in cells] for point in decimal or _NUMBERS}
    whole = {point: np.array(values, float) for point, values in readings.items() if None not in values}
    if not whole:
        row = min(readings.values(), key=lambda values: values.count(None)).index(None)
        fault = f"{str(cells[row])[:60]!r} is not a number" + " like the others" * any(
            r[row] is not None for r in readings.values()
        )
        raise table.error(
            row,
            column,
            fault,
            "Write every number of the column in the same way, with no unit, and leave what is missing empty.",
        )
    if len(whole) > 1 and len(differ := np.flatnonzero(abs(whole["."] - whole[","]) > 0)):
        row = differ[0]
        if not (decimal := _decimal_elsewhere(table)) and "," not in cells[row] and table.delimiter != ";":
            decimal = "."
        if not decimal:
            fault = f"{cells[row]!r} could be {whole['.'][row]:.10g} or {whole[','][row]:.10g}"
            raise table.error(row, column, fault, 'Say which mark is the decimal one: decimal = "," or decimal = ".".')
    values = whole.get(decimal or ".", next(iter(whole.values())))
    return np.where(np.isin(values, list(_MISSING_CODES)) & codes, np.nan, values)


def complete(table: DataTable, column: int, decimal: str | None = None) -> Floats:
    """The numbers of a column that may have no gap."""
    values = numbers(table, column, decimal, codes=False)
    if len(empty := np.flatnonzero(np.isnan(values))):
        raise table.error(empty[0], column, "the value is missing", "Fill it in, or remove the row.")
    return values


def _number(cell: Any, point: str) -> float | None:
    if is_missing(cell):
        return math.nan
    if isinstance(cell, str) and _NUMBERS[point].fullmatch(text := cell.translate(_TIDY)):
        cell = float(re.sub(f"[ {',' if point == '.' else '.'}]", "", text).replace(",", "."))
    return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) and abs(cell) < 1e308 else None


def _decimal_elsewhere(table: DataTable) -> str | None:
    """The mark that the table's other numbers can only have been written with."""
    cells = [cell for _, row in table.rows[:1000] for cell in row]
    marks = {
        point
        for point, other in (".,", ",.")
        for cell in cells
        if _number(cell, point) is not None and _number(cell, other) is None
    }
    return marks.pop() if len(marks) == 1 else None


def holds_dates(table: DataTable, column: int) -> bool:
    cells = [cell for cell in table.cells(column)[:50] if not is_missing(cell)]
    plain = [cell for cell in cells if is_number(cell)]
    compact = all(re.fullmatch(r"(18|19|20|21)\d\d[01]\d[0-3]\d", str(cell)) for cell in cells)
    return compact or 2 * len(plain) < len(cells)


def dates(table: DataTable, column: int, form: str | None = None) -> list[datetime]:
    """`form` is as for strptime. Without it, the spellings that fit every cell must agree."""
    cells = table.cells(column)
    readings, reach = [], 0
    for each in [form] if form else _DATES:
        moments: list[datetime] = []
        while len(moments) < len(cells) and (moment := _date(cells[len(moments)], each, bool(form))):
            moments.append(moment)
        reach = max(reach, len(moments))
        if len(moments) == len(cells):
            readings.append(moments)
            if all(_date(cell, "", False) for cell in cells[:1] + cells[-1:]):  # ISO, which has one meaning
                break
    if not readings:
        remedy = 'Write all dates in one way, such as 2024-03-31, or give date_format = "%d/%m/%Y".'
        raise table.error(
            reach, column, f"{str(cells[reach])[:60]!r} is not a date{' like those above it' * bool(reach)}", remedy
        )
    for other in readings[1:]:
        if (
            row := next((i for i, (a, b) in enumerate(zip(readings[0], other, strict=True)) if a != b), None)
        ) is not None:
            fault = f"{cells[row]!r} could be {readings[0][row]:%d %B %Y} or {other[row]:%d %B %Y}"
            raise table.error(row, column, fault, 'Say which: date_format = "%d/%m/%Y" or "%m/%d/%Y", or the like.')
    return readings[0]


def _date(cell: Any, form: str, given: bool) -> datetime | None:
    if isinstance(cell, date):
        return as_moment(cell)
    text = str(cell)
    try:
        if not given and re.match(r"\d{4}-\d\d-\d\d", text):
            return as_moment(datetime.fromisoformat(text))
        return as_moment(datetime.strptime(text if given else " ".join(text.replace(",", " ").split()), form))
    except (ValueError, OverflowError, re.error):
        return None


def as_moment(day: date) -> datetime:
    if not isinstance(day, datetime):
        return datetime(day.year, day.month, day.day)
    return day.astimezone(UTC).replace(tzinfo=None) if day.tzinfo else day
