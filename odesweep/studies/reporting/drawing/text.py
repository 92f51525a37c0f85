"""Names, units and users' words as figures show them. All text from a user must pass through here."""

import re

from matplotlib.cbook import is_math_text
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from odesweep.engine.reading.notation import symbol
from odesweep.engine.reading.tokens import NAME
from odesweep.errors import shortened
from odesweep.studies.reporting.drawing.style import look, magnification

_PARTS = re.compile(rf"(?<![\w.])(?P<name>{NAME.pattern})(?P<labels>\[.*?\]+)?|.", re.DOTALL)
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def literal(text: str, most: int = 40) -> str:
    """A user's $ is a dollar."""
    return shortened(text, most).replace("$", r"\$")


def named(text: str, most: int = 40) -> str:
    """The label that the study gives to a scenario or the like, or else its name as it is."""
    return look().labels.get(text) or literal(text, most)


def typeset(text: str, most: int = 40) -> str:
    """A name, or a formula of names. Each is shown by its label, or else as a symbol, or else as words."""
    labels = look().labels
    if text in labels or len(text) > most:
        return named(text, most)

    def part(match: re.Match[str]) -> str:
        if (name := match["name"]) is None or match[0] in labels:
            return labels.get(match[0], "") if name else literal(match[0])
        own = labels.get(name) or (f"${tex}$" if (tex := symbol(name)) else re.sub(r"(?<=\w)_(?=\w)", " ", name))
        groups = match["labels"] and ",".join(named(x, most) for x in match["labels"][1:-1].split(","))
        return own + (f"[{groups}]" if groups else "")

    return _PARTS.sub(part, text).replace("$$", "$ $")


def as_input(name: str, most: int = 40) -> str:
    """Among parameters, a state stands for its initial value."""
    return "initial " * (name in look().states) + typeset(name, most)


def with_unit(text: str, unit: str, most: int = 40) -> str:
    return f"{text} ({literal(unit, most)})" if unit and unit != "1" else text


def heading(name: str, most: int = 40, is_input: bool = False) -> str:
    """For an axis or a title, where plain words begin with a capital."""
    text = as_input(name, most) if is_input else typeset(name, most)
    return text if name in look().labels else re.sub(r"^[a-z](?=[a-z]{2,}( |$))", lambda match: match[0].upper(), text)


def labelled(name: str, unit: str, most: int = 40, is_input: bool = False) -> str:
    """A unit that does not fit beside the name goes under it."""
    text = with_unit(own := heading(name, most, is_input), unit, most)
    return f"{own}\n{text[len(own) + 1 :]}" if text != own and text_width(text) > 0.065 * most else text


def in_legend(text: str) -> str:
    """Matplotlib drops an entry that starts with an underscore."""
    return " " * text.startswith("_") + text


def text_width(text: str) -> float:
    """In the inches of a layout. Parsing TeX is slow, so each of its commands counts as one letter."""
    plain = re.sub(r"\\[A-Za-z]+|[$_^{}]", lambda x: "n" * (x[0][0] == "\\" and not x[0].startswith("\\math")), text)
    lines = (plain if is_math_text(text) else text).split("\n")
    sizes = (text_to_path.get_text_width_height_descent(x, FontProperties(), ismath=False)[0] for x in lines if x)
    return max(sizes, default=0) / 72 / magnification()


def power_of_ten(exponent: int) -> str:
    return "10" + str(exponent).translate(_RAISED)


def tick_label(value: float, digits: int = 6, scientific: bool | None = None) -> str:
    """With no common factor or offset to look for elsewhere. A year such as 2024 has no comma."""
    if not (value := float(f"{value:.{digits}g}")):
        return "0"
    if scientific or (scientific is None and not 1e-4 <= abs(value) < 1e6):
        mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
        text = f"{float(mantissa):.{digits}g}×{power_of_ten(int(exponent))}"
        return re.sub(r"^(-?)1×", r"\1", text).replace("-", "−")
    return f"{value:{',' * (abs(value) >= 1e4)}.12f}".rstrip("0").rstrip(".").replace("-", "−")
