"""Reads a vector, a matrix or a larger array from a CSV or xlsx file, and finds each group's rows in a table."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from odesweep.engine.model.labels import finder, is_automatic, label_text, matched, shape_text
from odesweep.engine.reading import cells
from odesweep.engine.reading.dimensions import Dimension, Position, element_name, everywhere, size_of
from odesweep.engine.reading.tables import DataTable, Row, column_letters, read_grids
from odesweep.errors import InputError, ResultWarning, counted, listing

_SAMPLE = 50  # rows that decide how a file is split
_COUNTERS = "", "index", "unnamed: 0", "x", "...1"  # what R and pandas call a column that only counts the rows


def read_array(
    path: Path, name: str, dimensions: Sequence[Dimension], column: str | None, sheet: str | None, decimal: str | None
) -> dict[Position, float]:
    """A table has a column of labels for each dimension, or else the labels of one across the top, or no labels."""
    table, headed = _table(path, name, dimensions, column, sheet, decimal)
    used = [j for j in range(len(table.header)) if any(cell != "" for cell in table.cells(j))]
    rest = list(dimensions)
    across = None if column else _across(table, headed, used, dimensions)
    if across is not None:
        del rest[across]
    numeric = [j for j in used if _holds_numbers(table, j)]
    labels = label_columns(table, rest, [j for j in used if not column or j != table.column(column)], across is None)
    values = [j for j in numeric if j not in labels]
    if len(labels) < len(rest):
        labels, values = [], _unlabelled(table, rest, used, numeric, column)
    if across is None:
        values = [_value_column(table, name, column, values or [j for j in used if j not in labels], dimensions)]
    rows = row_positions(table, rest, labels, repeats=False)
    order = [0] if across is None else _column_order(table, headed, values, used, labels, dimensions[across])
    # With labels on one side of a square matrix, the other side is in their order.
    if across is not None and list(dimensions) == rest * 2 and len(rows) == len(order):
        in_order = list(range(len(order)))
        if not labels or (is_automatic(table.cells(labels[0])) and not rest[0].counted and not table.header[labels[0]]):
            rows = [(i,) for i in order] if rows == [(i,) for i in in_order] else rows
        elif order == in_order and (not headed or None in (finder(rest[0])(table.header[j]) for j in values)):
            order = [i for (i,) in rows]
        if not headed and len(order) > 2 and [label_text(x) for x in table.rows[0][1]] == list(map(str, in_order)):
            warnings.warn(
                f"{table.origin}: its first row counts from 0 like a header, but is read as values.",
                ResultWarning,
                stacklevel=2,
            )
    found = dict[Position, float]()
    for j, i in zip(values, order, strict=True):
        for at, value in zip(rows, cells.complete(table, j, decimal).tolist(), strict=True):
            found[at if across is None else (*at[:across], i, *at[across:])] = value
    # Only a long table of a matrix may leave out the zeros.
    if len(rest) == 1 and len(rows) < len(rest[0]):
        lacking = listing(label for i, label in enumerate(rest[0].labels) if (i,) not in set(rows))
        raise InputError(f"{table.origin}: there is no row for {lacking}.\nGive one for each label of {rest[0].name}.")
    return found


def _is_number(cell: Any) -> bool:
    return not cells.is_missing(cell) and cells.is_number(cell)


def _holds_numbers(table: DataTable, column: int) -> bool:
    sample = table.cells(column)[:_SAMPLE]
    return 2 * sum(map(_is_number, sample)) >= sum(cell != "" for cell in sample)


def _table(
    path: Path, name: str, dimensions: Sequence[Dimension], column: str | None, sheet: str | None, decimal: str | None
) -> tuple[DataTable, bool]:
    """The table, and whether it has a header. One without is headed by the letters of its columns."""
    finders = [finder(each) for each in dimensions]

    def sense(grid: DataTable) -> tuple[float, bool]:
        sample = [cell for _, row in grid.rows[-_SAMPLE:] for cell in row if cell != ""]
        known = [_is_number(cell) or any(find(cell) is not None for find in finders) for cell in sample]
        return round(sum(known) / len(known), 1), (grid.delimiter == ",") != (decimal == ",")

    grids = [grid for grid in read_grids(path, sheet) if any(_is_number(x) for _, row in grid.rows for x in row)]
    if not grids:
        raise InputError(f"{path}: no numbers were found in it.\nIt needs {shape_text(dimensions)}.")
    if len(grids) > 1 and not grids[0].delimiter:
        named = [x for x in grids if x.origin.endswith(repr(name)) or (column or name) in map(str, x.rows[0][1])]
        if len(named) != 1:
            sheets = listing(grid.origin.removeprefix(f"{path}, ") for grid in grids)
            raise InputError(f'{path}: there are numbers in {sheets}.\nChoose one with sheet = "...".')
        grids = named
    grid = max(grids, key=sense)
    (_, first), *body = grid.rows
    if not (body and (column or _is_header(first, body, dimensions))):
        return grid, False
    # R leaves out the corner above the names of the rows.
    header = [""] * (len(grid.header) - len(first) == 1 and all(len(row) > len(first) for _, row in body))
    header += [label_text(cell) for cell in first]
    return replace(grid, header=header + [""] * (len(grid.header) - len(header)), rows=body), True


def _is_header(first: list[Any], body: list[Row], dimensions: Sequence[Dimension]) -> bool:
    if first[0] == "" or any(
        not _is_number(cell) and not cells.is_missing(cell) and _is_number(below)
        for cell, below in zip(first, body[0][1][-len(first) :], strict=False)
    ):
        return True
    if not any(map(_is_number, first)):
        return True
    # Labels that are numbers: then there is one row too many for a table without them.
    for each in dimensions:
        labels = first[-len(each) :]
        fits = len(body) * len(each) == size_of(dimensions) and len(labels) == len(each)
        if fits and (is_automatic(labels) or None not in map(finder(each), labels)):
            return True
    return False


def _across(table: DataTable, headed: bool, used: list[int], dimensions: Sequence[Dimension]) -> int | None:
    """The dimension that runs along the top, if one does."""
    titles, last = [table.header[j] for j in used], len(dimensions) - 1
    # One column of values beside a column for each dimension is a long table, whatever that column is called.
    if (
        headed
        and len(used) == len(dimensions) + 1
        and sum(not _holds_numbers(table, j) for j in used) == len(dimensions)
    ):
        return None
    for axis in range(last, -1, -1) if headed else ():
        if 2 * sum(finder(dimensions[axis])(title) is not None for title in titles) >= len(dimensions[axis]):
            return axis
    if len(dimensions) == 1:
        return 0 if len(table.rows) == 1 < len(dimensions[0]) and sum(map(_is_number, table.rows[0][1])) > 1 else None
    long = len(label_columns(table, dimensions, used, True)) == len(dimensions)
    if long and len(used) == len(dimensions[-1]) and len(table.rows) * len(used) == size_of(dimensions):
        long = headed and not is_automatic(titles)  # a bare matrix may have whole numbers in its first columns
    texts = sum(not _holds_numbers(table, j) for j in used)
    return None if long or texts >= len(dimensions) else last


def label_columns(table: DataTable, dimensions: Sequence[Dimension], columns: list[int], long: bool) -> list[int]:
    """A column for each dimension that has one: by its title, or else the first that holds mostly its labels."""
    found = list[int]()
    for dimension in dimensions:
        find, free = finder(dimension), [j for j in columns if j not in found]
        if (titled := table.find(dimension.name)) in free and dimensions.count(dimension) == 1:
            found.append(titled)
            continue
        for j in free:
            sample = table.cells(j)[: 20 * _SAMPLE]
            hits = sum(find(cell) is not None for cell in sample)
            # Numbers that are labels could as well be values, unless there are more columns than values need.
            spare = len(free) > 1 and (long or table.header[j] == "" or not _holds_numbers(table, j))
            if (hits == len(sample) and spare) if _holds_numbers(table, j) else 2 * hits >= len(sample):
                found.append(j)
                break
    return found


def _unlabelled(
    table: DataTable, dimensions: Sequence[Dimension], used: list[int], numeric: list[int], column: str | None
) -> list[int]:
    """The columns of values, where the rows are taken in order. Labels that fit nothing are a mistake."""

    def mostly_labels(j: int) -> bool:
        sample = table.cells(j)
        hits = (
            sum(finder(x)(cell) is not None for cell in set(sample)) / len(sample) for x in dimensions if not x.counted
        )
        return (
            len(numeric) > 1
            and table.header[j].casefold() not in _COUNTERS
            and j == used[0]
            and max(hits, default=0) > 0.5
        )

    for j in (j for j in used if (mostly_labels(j) if j in numeric else not is_automatic(table.cells(j)))):
        if column and j == table.column(column):
            continue
        dimension = max(dimensions, key=lambda each: sum(finder(each)(x) is not None for x in table.cells(j)))
        for row in (row for row, cell in enumerate(table.cells(j)) if finder(dimension)(cell) is None):
            raise table.error(row, j, *dimension.unknown(label_text(table.cells(j)[row])))
    if len(dimensions) > 1 or len(table.rows) != size_of(dimensions):
        remedy = f"Give a row for each of the {shape_text(dimensions)}, or a column of labels for each dimension."
        remedy += " Positions count from 1." * any(each.counted for each in dimensions)
        raise InputError(f"{table.origin}: there are {counted(len(table.rows), 'row')} of numbers.\n{remedy}")
    counter = numeric[:1] if table.header[numeric[0]] == "" and is_automatic(table.cells(numeric[0])) else []
    return [j for j in numeric if j not in counter]


def _value_column(
    table: DataTable, name: str, column: str | None, found: list[int], dimensions: Sequence[Dimension]
) -> int:
    if column:
        return table.column(column)
    if len(found) == 1:
        return found[0]
    if (named := table.find(name)) in found and table.header[0] != column_letters(0):
        return named
    titles = listing(repr(table.header[j]) for j in found)
    fault = f"the values could be in {titles}" if found else "there is no column of values"
    raise InputError(f'{table.origin}: {fault}.\nGive {shape_text(dimensions)}, and name their column = "...".')


def _column_order(
    table: DataTable, headed: bool, values: list[int], used: list[int], labels: list[int], dimension: Dimension
) -> list[int]:
    """Adds to the `values` any column that has a label above it, though it holds words."""
    if not headed:
        if len(values) != len(dimension):
            fault = f"there are {counted(len(values), 'column')} of numbers"
            raise InputError(
                f"{table.origin}: {fault}.\nGive one for each of the {len(dimension)} labels of {dimension.name}."
            )
        return list(range(len(values)))
    values += [j for j in used if j not in (*values, *labels) and finder(dimension)(table.header[j]) is not None]

    def blame(j: int, fault: str, remedy: str) -> InputError:
        return InputError(
            f"{table.origin}, in the header{f', column {column_letters(values[j])}' * (j >= 0)}: {fault}.\n{remedy}"
        )

    return matched([table.header[j] for j in values], dimension, blame)


def row_positions(
    table: DataTable, dimensions: Sequence[Dimension], labels: list[int], repeats: bool
) -> list[Position]:
    if not labels:
        if len(table.rows) != size_of(dimensions):
            raise InputError(f"{table.origin}: there are {len(table.rows):,} rows below the labels.\nGive one.")
        return list(everywhere(dimensions))
    axes = []
    for dimension, j in zip(dimensions, labels, strict=True):
        found = list(map(finder(dimension), table.cells(j)))
        untitled = table.header[j].casefold() in _COUNTERS or set(found) == {None}
        if None in found and untitled and len(found) == len(dimension) and is_automatic(table.cells(j)):
            found = list(range(len(found)))
        for row in (row for row, i in enumerate(found) if i is None):
            raise table.error(row, j, *dimension.unknown(label_text(table.cells(j)[row])))
        axes.append([i or 0 for i in found])
    rows, seen = list(zip(*axes, strict=True)), set[Position]()
    for row, at in enumerate(() if repeats else rows):
        if at in seen:
            raise table.error(row, labels[-1], f"{element_name('', dimensions, at)} is given twice", "Remove one.")
        seen.add(at)
    return rows


def group_titles(name: str, dimensions: Sequence[Dimension], at: Position) -> list[str]:
    """What the column of one group may be called."""
    labels = [each.labels[i] for each, i in zip(dimensions, at, strict=True)]
    joined = [mark.join([name, *labels]) for mark in "_."]
    return [element_name(name, dimensions, at), *joined, ",".join(labels), "_".join(labels)]


def group_columns(
    table: DataTable, name: str, dimensions: Sequence[Dimension], positions: Sequence[Position]
) -> dict[Position, tuple[DataTable, int, list[int]]]:
    """For each group: its rows, its column, and all the columns that cannot be the time.

    A wide table has a column for each group. A long one has the column `name`, and columns of labels.
    """
    exact = {title: j for j, title in enumerate(table.header)}
    wide = {}
    for at in positions if table.find(name) is None else ():
        titles = group_titles(name, dimensions, at)
        found = next((exact[x] for x in titles if x in exact and table.header.count(x) == 1), None)
        wide[at] = (
            next((j for x in titles if (j := table.find(x, units=False)) is not None), None) if found is None else found
        )
    if any(j is not None for j in wide.values()):
        for at in (at for at, j in wide.items() if j is None):
            titles = group_titles(name, dimensions, at)
            raise InputError(
                f"{table.origin}: there is no column {titles[-2]!r} or {titles[0]!r}.\nGive one for each group."
            )
        return {at: (table, j or 0, [x or 0 for x in wide.values()]) for at, j in wide.items()}
    column = table.column(name)
    texts = [j for j in range(len(table.header)) if j != column]
    titled = {table.find(each.name) for each in dimensions}
    labels = label_columns(table, dimensions, [j for j in texts if j in titled or not _holds_numbers(table, j)], True)
    if len(labels) < len(dimensions):
        names = " and ".join(each.name for each in dimensions)
        remedy = f"Add a column {names} with each row's label, or give a column for each label."
        raise InputError(f"{table.origin}: nothing says which {names} a row is for.\n{remedy}")
    rows = {at: list[Row]() for at in positions}
    for at, row in zip(row_positions(table, dimensions, labels, repeats=True), table.rows, strict=True):
        rows.get(at, []).append(row)
    for at in (at for at, found in rows.items() if not found):
        raise InputError(f"{table.origin}: there is no row for {element_name(name, dimensions, at)}.\nAdd some.")
    return {at: (replace(table, rows=found), column, [column, *labels]) for at, found in rows.items()}
