"""Cuts a formula into names, numbers, signs and labels, however it was typed or pasted."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from odesweep.engine.reading.document import MINUS_SIGNS

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = re.compile(rf"[^\W\d{_RAISED}][^\W{_RAISED}]*")
QUOTED = re.compile(r"""'[^'\n]*'|"[^"\n]*"|[‘“][^‘’“”\n]*[’”]""")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<raised>⁻?[{_RAISED}]+)|(?P<label>{QUOTED.pattern})|(?P<sign>\*\*|[<>=!]=|\S)"
)
_TYPESET = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-")
    | dict.fromkeys("×·⋅∙•∗", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("\u200b\u2060\u2061\u2062\xad", " ")
    | {"ˆ": "^"}
)
_SPACING = re.compile(r"""['"]?\s*([][,])\s*['"]?""")  # C['child', 'adult'] is C[child,adult]
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!="}


class Token(NamedTuple):
    kind: str
    text: str  # a label keeps its quotes
    column: int


class Fault(Exception):
    """Something is wrong at this column of a formula."""

    def __init__(self, token: Token, fault: str, remedy: str) -> None:
        self.column, self.fault, self.remedy = token.column, fault, remedy


def tokens(text: str) -> Iterator[Token]:
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        if match.lastgroup == "raised":
            yield Token("sign", "^", match.start())
            yield Token("number", _folded(match[0]).translate(_TYPESET), match.start())
        elif match.lastgroup == "label":
            yield Token("label", text[match.start() : match.end()], match.start())
        else:
            yield Token(match.lastgroup or "", _SPELLINGS.get(match[0], match[0]), match.start())
    yield Token("end", "", len(text))


def _folded(name: str) -> str:
    return name if name.isascii() else unicodedata.normalize("NFKC", name)


def spelled(name: str, known: Iterable[str]) -> str | None:
    """The known name that is meant. PDFs have their own mu, phi and italic letters, which look the same."""
    if name in known:
        return name
    plain = _folded(_SPACING.sub(r"\1", name) if "[" in name else name)
    alike = [other for other in known if (other if other.isascii() else _folded(other)) == plain]
    return alike[0] if len(alike) == 1 else None
