"""TOML documents, and places in them for error messages to point at."""

from __future__ import annotations

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from odesweep.engine.reading.text import read_text
from odesweep.errors import InputError

MINUS_SIGNS = "−–—‐‑‒﹣－"
_PLAIN = str.maketrans({**dict.fromkeys(MINUS_SIGNS, "-"), **dict.fromkeys("\u200b\u200c\u200d\u2060\xad")})

# Strings and comments are matched first, so that the other forms are never seen inside them.
_TOKENS = re.compile(
    r'''(?P<kept>"""(?:\\.|[^\\])*?"{3,5}|\'\'\'.*?'{3,5}|"(?:\\.|[^"\\\n])*+"|'[^'\n]*+'|\#[^\n]*+)'''
    r"""|[“„‘](?P<quoted>[^“”‘’"\n]*+)[”“’"]"""
    r"|(?P<power>(?<![\w.])[-+−–]?\d[\d.]*+[^\S\n]*+[×·][^\S\n]*+10(?:\^[-+−–]?\d++|⁻?[⁰¹²³⁴-⁹]++))"
    r"|(?P<word>\w++)"
    r"|(?P<other>[^\x00-\x7f])",
    re.DOTALL,
)
_KEY = r"""(?:"[^"\n]*"|'[^'\n]*'|[\w-]+)"""
_LINE_START = re.compile(rf"\s*(\[*)\s*({_KEY}(?:\s*\.\s*{_KEY})*)\s*[=\]]")
_WIDEST_QUOTE = 100


@dataclass(frozen=True)
class Place:
    """A key in a file, or in the arguments of a call."""

    origin: str
    text: str = ""
    keys: tuple[str | int, ...] = ()

    def __truediv__(self, key: str | int) -> Place:
        return Place(self.origin, self.text, (*self.keys, key))

    def __str__(self) -> str:
        line = self._line()
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.keys)[1:]
        return self.origin + (f", line {line}" if line else "") + (f", at {path[:200]}" if path else "")

    def error(self, fault: str, remedy: str, expression: str = "", column: int | None = None) -> InputError:
        """An error that quotes the user's line, or marks a column of an expression."""
        line = self._line()
        quoted = expression or (self.text.split("\n")[line - 1].strip() if line else "")
        return InputError(f"{self}: {fault}.\n{_quote(quoted, column)}{remedy}")

    def _line(self) -> int:
        """The line that sets this key, or else the nearest key above it in the hierarchy."""
        best, depth = 0, (0, False)
        table: tuple[str, ...] = ()
        for number, line in enumerate(self.text.split("\n"), 1):
            if match := _LINE_START.match(line):
                keys = tuple(key.strip("\"'") for key in re.findall(_KEY, match[2]))
                table, keys = (keys, keys) if match[1] else (table, table + keys)
                shared = min(len(keys), len(self.keys))
                # An element is found under the key for its whole array, unless it has one of its own.
                exact = keys[:shared] == self.keys[:shared]
                if (
                    (shared, exact) > depth
                    and (exact or _stems(keys[:shared]) == _stems(self.keys[:shared]))
                    and shared
                ):
                    best, depth = number, (shared, exact)
        return best


def _stems(keys: tuple[str | int, ...]) -> list[str]:
    return [str(key).partition("[")[0] for key in keys]


def _quote(line: str, column: int | None) -> str:
    if not line:
        return ""
    first = max(0, (column or 0) - _WIDEST_QUOTE // 2) if len(line) > _WIDEST_QUOTE else 0
    shown = "".join(c if c.isprintable() else " " for c in line[first : first + _WIDEST_QUOTE])
    return f"    {shown}\n" + ("" if column is None else f"    {' ' * (column - first)}^\n")


def read_document(path: Path) -> tuple[dict[str, Any], Place]:
    return parse_document(read_text(path), str(path))


def parse_document(text: str, origin: str) -> tuple[dict[str, Any], Place]:
    strict = _TOKENS.sub(_as_toml, text)
    try:
        return tomllib.loads(strict), Place(origin, text)
    except RecursionError:
        raise InputError(f"{origin}: brackets are nested too deeply.\nFlatten them.") from None
    except ValueError as error:
        fault, _, position = str(error).partition(" (at ")
        lines = text.rstrip().split("\n")
        number = min(int(match[1]) if (match := re.match(r"line (\d+)", position)) else len(lines), len(lines))
        line = lines[number - 1].strip()
        raise InputError(
            f"{origin}, line {number}: not valid TOML: {fault[:200]}.\n{_quote(line, None)}{_remedy(fault, line)}"
        ) from None


def _as_toml(token: re.Match[str]) -> str:
    """Rewrite what people type or paste and TOML forbids: Greek keys, curly quotes, typeset numbers."""
    text = token[0]
    match token.lastgroup:
        case "quoted":
            return f'"{token["quoted"]}"'
        case "power":
            return f'"{text}"'
        case "word" if not text.isascii():
            return f'"{text}"'
        case "other":
            return " " if text.isspace() else text.translate(_PLAIN)
    return text


def _remedy(fault: str, line: str) -> str:
    if "overwrite" in fault or "twice" in fault or "Duplicate" in fault:
        return "This key or section is given twice. Remove one."
    if key := re.match(r"(?:\[events\.)?(\w+\[[^]]*\])\s*[=\]]", line):
        return f'Put a key with subscripts in quotes: "{key[1]}".'
    if re.search(r"=\s*-?\d+,\d+\s*(#|$)", line):
        return "Write numbers with a decimal point and no commas, as in 0.5 or 1_000_000."
    if re.search(r"[=\[,]\s*-?\.\d|\d\.(?!\d)", line):
        return "Put a digit on both sides of a decimal point, as in 0.5."
    if "\\" in line and "$" in line:
        return "Put a label with a backslash in single quotes, as in label = '$\\alpha$'."
    if "\\" in line:
        return "Write paths with / in place of \\, or put them in single quotes."
    return 'Write each line as key = value, close every bracket, and quote text and formulas: S = "-beta * S".'
