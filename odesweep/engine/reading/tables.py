"""Finds the table in a user's CSV or xlsx file. Every table that users bring is read here."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from odesweep.engine.reading.text import LARGEST_FILE, read_text
from odesweep.errors import InputError, listing, suggest

MOST_ROWS, MOST_COLUMNS = 100_000, 2000
# A title or notes may take this many rows above the header.
HEADER_WITHIN = 100
LARGEST_UNPACKED = 10 * LARGEST_FILE

_DELIMITERS = ",;\t| "
# A spreadsheet's error, such as #DIV/0! or #N/A, is a bad value and no comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$|NV$|#+$)")
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")

Row = tuple[int, list[Any]]  # its line, and its cells: text, or a workbook's numbers and dates


@dataclass(frozen=True)
class DataTable:
    origin: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ""  # none for a workbook

    def find(self, name: str, units: bool = True) -> int | None:
        """The column of this name: as written, or else in any letter case, or else without a unit in brackets."""
        for form in (str.strip, plain, lambda text: plain(_UNIT.sub("", text)))[: 2 + units]:
            if len(found := [j for j, title in enumerate(self.header) if form(title) == form(name) != ""]) > 1:
                columns = listing(map(column_letters, found))
                raise InputError(f"{self.origin}: columns {columns} are both called {name!r}.\nRename one.")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.origin}: there is no column {name!r}.\n{suggest(name, filter(None, self.header))}")
        return found

    def cells(self, column: int) -> list[Any]:
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def place(self, row: int, column: int) -> str:
        line = self.rows[row][0]
        return f"line {line}, column {self.header[column][:60]!r} (cell {column_letters(column)}{line})"

    def error(self, row: int, column: int, fault: str, remedy: str) -> InputError:
        return InputError(f"{self.origin}, {self.place(row, column)}: {fault}.\n{remedy}")


def _readings(path: Path, sheet: str | None) -> Iterable[tuple[str, list[Row], str]]:
    """The rows of each sheet, or of the text as each delimiter splits it."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read: {error.strerror}.\nName a CSV or xlsx file that you may read."
        ) from None
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: this is an old or a locked Excel file.\nSave it as xlsx or CSV, with no password.")
    if sheet and start != b"PK\x03\x04":
        raise InputError(f"{path}: this is not a workbook, so it has no sheet {sheet!r}.\nLeave the sheet out.")
    return _sheets(path, sheet) if start == b"PK\x03\x04" else _splits(path)


def read_grids(path: Path, sheet: str | None) -> list[DataTable]:
    """Each reading of a file that may have no header, without its titles and notes. Its columns go by their letters."""
    grids = []
    for origin, rows, delimiter in _readings(path, sheet):
        rows = [(line, cells) for line, cells in rows if _filled(cells) and not _COMMENT.match(str(cells[0]))]
        widths = Counter(_filled(cells) for _, cells in rows[:1000])
        if max(widths, key=lambda width: (widths[width], width), default=0) > 1:
            rows = [(line, cells) for line, cells in rows if _filled(cells) > 1 or cells[0] == "" or _numeric(cells)]
        if len(rows) > MOST_ROWS + 1:
            raise InputError(f"{origin}: more than the limit of {MOST_ROWS:,} rows.\nKeep the part that you need.")
        if rows:
            width = max(len(cells) for _, cells in rows)
            grids.append(DataTable(origin, list(map(column_letters, range(width))), rows, delimiter))
    return grids


def read_table(path: Path, names: Sequence[str], sheet: str | None = None) -> DataTable:
    """The header is the first row that has one of the names. A table of one column must have such a header."""
    tables = [_headed(*each, names) for each in _readings(path, sheet)]
    if not (tables := [table for table in tables if table]):
        remedy = "It needs a row of column names, and below it rows with at least two cells."
        raise InputError(f"{path}: no table was found in it.\n{remedy}")
    named = [table for table in tables if any(table.find(name) is not None for name in names)]
    if len(named) > 1 and not named[0].delimiter:
        sheets = listing(table.origin.removeprefix(f"{path}, ") for table in named)
        raise InputError(f'{path}: the column is in {sheets}.\nChoose one with sheet = "...".')
    # Where several delimiters split the header, the right one splits most rows alike.
    table = max(named or tables, key=lambda each: sum(len(cells) == len(each.header) for _, cells in each.rows[:50]))
    for line, cells in table.rows:
        if table.delimiter and any(cells[len(table.header) :]):
            remedy = "Name every column. If a number has a comma in it, put it in quotes or use a decimal point."
            raise InputError(f"{table.origin}, line {line}: there are more cells than column names.\n{remedy}")
    return table


def _headed(origin: str, rows: list[Row], delimiter: str, names: Sequence[str]) -> DataTable | None:
    rows = [(line, cells) for line, cells in rows if _filled(cells)]
    wide = [
        i
        for i, (_, cells) in enumerate(rows[:HEADER_WITHIN])
        if _filled(cells) > 1 or (len(cells) > 1 and cells[0] == "") or cells in ([name] for name in names)
    ]
    tables = [DataTable(origin, [str(cell) for cell in rows[i][1]], [], delimiter) for i in wide]
    # A title can hold a name too, but then no numbers follow it.
    starts = [
        i
        for i in wide
        if i + 1 < len(rows) and not _numeric(rows[i][1]) and any(_numeric(c) for _, c in rows[i + 1 : i + 3])
    ]
    named = [i for i, table in zip(wide, tables, strict=True) if any(table.find(name) is not None for name in names)]
    headers = (
        [i for i in named if i in starts and _numeric(rows[i + 1][1])]
        or named
        or [i for i in starts if _numeric(rows[i + 1][1])]
    )
    if not headers:
        return None
    body = [(line, cells) for line, cells in rows[headers[0] + 1 :] if not _COMMENT.match(str(cells[0]))]
    while body and _filled(body[-1][1]) == 1 and body[-1][1][0] != "" and not _numeric(body[-1][1]):  # a footnote
        body.pop()
    if len(body) > MOST_ROWS:
        raise InputError(f"{origin}: more than the limit of {MOST_ROWS:,} rows.\nKeep the part that you need.")
    return DataTable(origin, tables[wide.index(headers[0])].header, body, delimiter) if body else None


def _filled(cells: list[Any]) -> int:
    return sum(cell != "" for cell in cells)


def _numeric(cells: list[Any]) -> bool:
    return any(not isinstance(cell, str) or re.fullmatch(r"[-−+]?[\d.,][-−+\d.,/:eE ]*", cell) for cell in cells)


def _splits(path: Path) -> Iterator[tuple[str, list[Row], str]]:
    text = read_text(path)
    for delimiter in _DELIMITERS:
        if delimiter in text or delimiter == "\t":  # this one also reads a single column
            lines = (line.strip(" ") if delimiter == " " else line for line in io.StringIO(text))
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
            try:
                yield str(path), [(reader.line_num, list(map(_cell, cells))) for cells in reader], delimiter
            except csv.Error:
                continue


def _sheets(path: Path, wanted: str | None) -> list[tuple[str, list[Row], str]]:
    import openpyxl

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > LARGEST_UNPACKED:
                raise InputError(
                    f"{path}: larger than the limit of {LARGEST_UNPACKED >> 20} MB unpacked.\nSave the table alone."
                )
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
            chosen = [each for each in sheets if wanted is None or plain(each.title) == plain(wanted)]
            if not chosen:
                raise InputError(
                    f"{path}: there is no sheet {wanted!r}.\n{suggest(str(wanted), (s.title for s in sheets))}"
                )
            return [(f"{path}, sheet {each.title!r}", list(_sheet_rows(each)), "") for each in chosen]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            f"{path}: not a valid xlsx workbook ({str(error)[:100]}).\nSave it again as xlsx or CSV."
        ) from None


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        if any(cell is not None for cell in cells):
            yield line, list(map(_cell, cells[:MOST_COLUMNS]))


def _cell(value: Any) -> Any:
    return "" if value is None else value.strip().strip("\u200b") if isinstance(value, str) else value


def plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def column_letters(column: int) -> str:
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
