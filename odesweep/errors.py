"""What odesweep raises and warns with."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file or an argument is wrong. The message says where, and what to do."""


class ResultWarning(UserWarning):
    """A result needs care: draws failed, a compartment went negative, or a statistic may mislead."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A remedy for an unknown word: the nearest known one, or else the choices."""
    known = list(known)
    exact = [name for name in known if name.casefold() == word.strip().casefold()]
    near = exact or difflib.get_close_matches(word[:100], known, n=1)
    if near:
        return f"Did you mean {near[0]!r}?"
    return f"Choose from: {listing(known, 20)}." if known else "Remove it."


def listing(items: Iterable[object], most: int = 8) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def shortened(text: str, most: int = 40) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
