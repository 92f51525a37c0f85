"""Reads a user's text file, whatever editor saved it."""

import codecs
import os
import re
import warnings
from pathlib import Path

from odesweep.errors import InputError, ResultWarning

LARGEST_FILE = 8 * 2**20

_MARKS = {  # UTF-32 comes first: its little-endian mark begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "cp949", "gbk", "cp1252"]
_RESAVE = "Save it as plain text in UTF-8."


def path_from(folder: Path, written: str | os.PathLike[str]) -> Path:
    """A path in a user's file, which may have been written on Windows."""
    return folder / os.path.expanduser(os.fspath(written).replace("\\", "/"))  # noqa: PTH111  pathlib raises for ~nobody


def read_text(path: Path) -> str:
    """The file's text, with every line ending in a line feed."""
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.\nName a text file that you may read.") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{path}: larger than the limit of {LARGEST_FILE >> 20} MB.\nIs it the right file?")
    try:
        text = _decode(data, path)
    except UnicodeError:
        raise InputError(f"{path}: its characters cannot be decoded.\n{_RESAVE}") from None
    if not text.strip():
        raise InputError(f"{path}: the file is empty.\nIs it the right one, and was it saved?")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file.\n{_RESAVE}")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _decode(data: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    if b"\0" in data:  # UTF-16 with no mark: the zeros are the high bytes of ASCII characters
        even, odd = data[::2].count(0), data[1::2].count(0)
        if max(even, odd) < len(data) / 4 or min(even, odd) > len(data) / 20:
            return "\0"
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    text = data.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if sum(not c.isascii() for c in text) > 2 * stray:
        outcome = "the stray bytes were replaced"
    else:
        encoding = _code_page(data)
        text, outcome = data.decode(encoding), f"it was read as {encoding}"
    message = f"{path}, line {line}: not UTF-8, so {outcome}. If text looks wrong, save it as UTF-8."
    warnings.warn(message, ResultWarning, stacklevel=2)
    return text


def _code_page(data: bytes) -> str:
    from charset_normalizer import from_bytes

    # A lone accent fits many code pages, so the commonest is taken. Whole words can be told apart.
    words = re.findall(rb"[^\s\"'=]*[\x80-\xff]{3}[^\s\"'=]*", data[:100_000])
    best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best() if words else None
    return best.encoding if best else "cp1252"
