"""The [figures] section: a style, the file formats, and labels for names."""

import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Label, Section, Text
from odesweep.engine.reading.text import path_from, read_text
from odesweep.errors import suggest

Format = Literal["png", "pdf", "svg"]
# A style may set these of Matplotlib's settings. The others do not concern the look, or they start LaTeX.
_GROUPS = "axes", "figure", "font", "grid", "hatch", "image", "legend", "lines", "markers", "mathtext", "patch"
_GROUPS += "xtick", "ytick", "text.color", "savefig.dpi", "savefig.facecolor", "savefig.transparent"  # type: ignore[assignment]
_LAYOUT = "figure.autolayout", "figure.constrained_layout", "figure.hooks", "figure.figsize", "figure.dpi"
DPI_RANGE, FONT_RANGE = (50, 1200), (4, 32)


class Settings(Section):
    style: Any = None  # a name, or a table of Matplotlib's settings, which a file becomes when the study is read
    formats: Annotated[list[Format], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)] | None = Field(
        default=None, min_length=1
    )
    labels: dict[Text, Label] = {}


def is_allowed(key: str) -> bool:
    return (key in _GROUPS or key.partition(".")[0] in _GROUPS) and not key.startswith(_LAYOUT)


def read_style(style: Any, folder: Path, place: Place) -> Any:
    """One of Matplotlib's own names, or checked settings. Matplotlib would take other text for a URL or a package."""
    import matplotlib.style

    names = ["default", *(name for name in matplotlib.style.library if not name.startswith("_"))]
    if isinstance(style, str) and style in names:
        return style
    if isinstance(style, list | tuple) and not any(isinstance(each, list | tuple) for each in style):
        return [read_style(each, folder, place / i) for i, each in enumerate(style)]
    if isinstance(style, Mapping):
        return _checked({key: (value, place / key) for key, value in _dotted(style).items()}, strict=True)
    if not isinstance(style, str | Path):
        raise place.error("a name, a file or a table is needed", 'Write style = "ggplot", or name a .mplstyle file.')
    if not str(style).lower().endswith((".mplstyle", "matplotlibrc")):
        remedy = f"{suggest(str(style), names)} A style of your own is a file that ends in .mplstyle."
        raise place.error(f"{str(style)[:60]!r} is not one of Matplotlib's styles", remedy)
    path, found = path_from(folder, str(style)), {}
    for number, line in enumerate(read_text(path).splitlines(), 1):
        where = Place(f"{path}, line {number}")
        if text := re.sub(r"""("[^"]*"|'[^']*')|#.*""", lambda match: match[1] or "", line).strip():
            key, colon, value = text.partition(":")
            if not colon:
                raise where.error("a setting is needed", "Write each line as key: value.", line)
            found[key.strip()] = re.sub(r'^"([^"]*)"$', r"\1", value.strip()), where
    return _checked(found, strict=False)


def _dotted(table: Mapping[str, Any]) -> dict[str, Any]:
    """TOML reads font.size = 9 as a table in a table."""
    found = dict[str, Any]()
    for key, value in table.items():
        found |= (
            {f"{key}.{x}": y for x, y in _dotted(value).items()} if isinstance(value, Mapping) else {str(key): value}
        )
    return found


def _checked(settings: Mapping[str, tuple[Any, Place]], strict: bool) -> dict[str, Any]:
    """A file may be shared with other programs, so what does not apply is passed over unless `strict`."""
    from matplotlib import rcParamsDefault

    kept = {}
    for key, (value, place) in settings.items():
        if key not in rcParamsDefault:
            raise place.error(
                f"Matplotlib has no setting {key[:60]!r}", suggest(key, filter(is_allowed, rcParamsDefault))
            )
        if not is_allowed(key):
            if strict:
                raise place.error(f"{key} cannot be set here", "Remove it, or change the figure in Python.")
            continue
        try:
            found = parameter(key, value)
        except (ValueError, TypeError) as error:
            raise place.error(f"{str(value)[:60]!r} does not suit {key}", f"{str(error)[:300].rstrip('.')}.") from None
        low, high = {"savefig.dpi": DPI_RANGE, "font.size": FONT_RANGE}.get(key, (None, None))
        if low and high and found != "figure" and not low <= found <= high:
            raise place.error(f"{key} is {found:g}", f"Give a value from {low} to {high}.")
        value = _colours(value) if key == "axes.prop_cycle" else value
        kept[key] = "None" if value is None else getattr(value, "tolist", lambda x=value: x)()  # as TOML can hold it
    return kept


def _colours(value: Any) -> list[str]:
    """Matplotlib would evaluate a cycler's text, so only its colours are picked out."""
    if hasattr(value, "by_key"):
        value = value.by_key().get("color", [])
    elif isinstance(value, str):
        listed = re.search(r"""\b(?:color|c)['"]?\s*[,=]\s*[\[(]([^\])]*)""", value)
        letters = re.search(r"""color['"]?\s*[,=]\s*['"]([a-z]+)['"]""", value)
        value = re.findall(r"""['"]([^'"]+)['"]""", listed[1]) if listed else list(letters[1] if letters else "")
    if not value or not all(isinstance(each, str) for each in value):
        raise ValueError("Give a list of colours, or cycler('color', ['k', 'r'])")
    return [f"#{each}" if re.fullmatch(r"[0-9a-fA-F]{6}", each) else each for each in value]


def parameter(key: str, value: Any) -> Any:
    """The value in the form that Matplotlib holds it."""
    from matplotlib import RcParams, rcsetup

    name: Any = key
    return RcParams({name: rcsetup.cycler(color=_colours(value)) if key == "axes.prop_cycle" else value})[name]


def unknown_names(labels: Iterable[str], *texts: Any) -> list[str]:
    """Those that are no word of the model's or the study's own text, and so are probably misspelt."""
    if not (labels := list(labels)):
        return []
    whole = " ".join(map(str, texts)) + " baseline dummy"
    return [
        x
        for x in labels
        if not all(re.search(rf"(?<!\w){re.escape(y)}(?!\w)", whole) for y in re.split(r"[][,+]", x) if y)
    ]


def check_label(label: str, place: Place) -> None:
    if label.replace(r"\$", "").count("$") < 2:
        return
    from matplotlib.cbook import is_math_text
    from matplotlib.mathtext import MathTextParser

    try:
        with warnings.catch_warnings(action="ignore"):
            if is_math_text(label):
                MathTextParser("path").parse(label)
    except (ValueError, RecursionError) as error:
        reason = re.sub(r"^Parse\w+: |\s*\(at char.*", "", str(error).strip().splitlines()[-1])
        remedy = r"Between dollar signs goes TeX that Matplotlib knows, as in '$\beta_h$'. Write a dollar as \$."
        raise place.error(f"this label cannot be typeset ({reason[:100]})", remedy) from None
