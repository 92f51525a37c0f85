"""Names in mathematical notation, in the part of TeX that both Matplotlib and a notebook can set."""

import re

_LOWER = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi chi psi"
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
GREEK = dict(zip(f"{_LOWER} omega {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", strict=True))
_COMMANDS = {letter: rf"\{word}" for word, letter in GREEK.items()} | {"µ": r"\mu"}
_COMMANDS |= {word: rf"\{word}" for word in (*GREEK, "varepsilon", "varphi", "vartheta")}
_NUMBERED = re.compile(r"([^\W\d_]+)([0-9]*)")


def _letter(word: str) -> str | None:
    return _COMMANDS.get(word) or (word if len(word) == 1 and word.isascii() else None)


def symbol(name: str) -> str | None:
    """A letter with its subscripts, as beta_h, R0 or T_mean is. None for a name that is made of words."""
    first, *rest = name.removesuffix("_").split("_")  # lambda_ is how Python spells lambda
    if not (match := _NUMBERED.fullmatch(first)) or not all(x.isalnum() and (x.isascii() or _letter(x)) for x in rest):
        return None
    subscripts = [x for x in (match[2], *rest) if x]
    # A word takes a subscript only if that is no word, as in new_h.
    wordy = match[1].isascii() and len(rest) == 1 and not match[2] and len(rest[0]) == 1
    base = _letter(match[1]) or (rf"\mathrm{{{match[1]}}}" if wordy else None)
    if base is None or len(rest) > 2:
        return None
    below = ",".join(_letter(x) or (x if x.isdigit() else rf"\mathrm{{{x}}}") for x in subscripts)
    return f"{base}_{{{below}}}" if below else base
