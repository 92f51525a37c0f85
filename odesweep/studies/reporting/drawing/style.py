"""The look of a study's figures, which holds while one is drawn, and the colours and lines that follow from it."""

import warnings
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import matplotlib as mpl
import matplotlib.style
import numpy as np
from matplotlib.colors import to_hex, to_rgb
from matplotlib.font_manager import FontProperties

from odesweep.studies.reporting.drawing.settings import is_allowed, parameter

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
GREY = "#9A9A9A"
FONT_SIZE = 8  # that the inches of every layout are meant for
COLOURS = 6  # lines that colour alone tells apart
SERIES = "series "  # begins the id of a line that `line_style` made

_OWN: dict[Any, Any] = {
    "axes.prop_cycle": mpl.rcsetup.cycler(color=PALETTE),
    "font.size": FONT_SIZE,
    "axes.titlesize": "medium",
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # a given position saves measuring every tick label
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "savefig.dpi": 300,
}
EDITABLE: dict[Any, Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "odesweep"}


@dataclass(frozen=True)
class Look:
    style: Any = None  # as `read_style` gives it
    formats: Sequence[str] = ("png", "pdf")
    editable: bool = False  # whether a PDF has its text as text, and not as outlines
    labels: Mapping[str, str] = field(default_factory=dict)
    states: Container[str] = ()
    time_unit: str = ""
    origin: str | None = None  # the date of time 0


_current = ContextVar[Look]("look")


def look() -> Look:
    return _current.get()


@contextmanager
def applied(own: Look) -> Iterator[None]:
    """Whatever the user's own Matplotlib settings are."""
    chosen = dict[Any, Any]()
    for style in own.style if isinstance(own.style, list) else [own.style or {}]:
        if isinstance(style, str):
            named: Any = mpl.style.library.get(style) or {x: mpl.rcParamsDefault[x] for x in _OWN}
            chosen |= {key: value for key, value in named.items() if is_allowed(key) and key != "savefig.dpi"}
        else:
            chosen |= {key: parameter(key, value) for key, value in style.items()}
    for ticks, spine in ("xtick.top", "axes.spines.top"), ("ytick.right", "axes.spines.right"):
        chosen.setdefault(spine, bool(chosen.get(ticks)))
    settings = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"} | _OWN | EDITABLE | chosen
    if "serif" in settings["font.family"] and "mathtext.fontset" not in chosen:
        settings["mathtext.fontset"] = "dejavuserif"
    token = _current.set(own)
    try:
        with mpl.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # it shows as a box
            yield
    finally:
        _current.reset(token)


def magnification() -> float:
    """A style with larger text gets a larger figure, so that the margins still hold it."""
    keys: Any = "font.size", "xtick.labelsize", "ytick.labelsize", "legend.fontsize"
    return max(FontProperties(size=mpl.rcParams[key]).get_size_in_points() for key in keys) / FONT_SIZE


def _palette() -> list[Any]:
    return mpl.rcParams["axes.prop_cycle"].by_key().get("color", [ink()])[:COLOURS]


def colour(index: int) -> str:
    return to_hex((palette := _palette())[index % len(palette)])


def ink() -> str:
    return to_hex(mpl.rcParams["text.color"])


def tint(strength: float, of: str | None = None) -> str:
    """Between the background and the first colour."""
    paper = np.array(to_rgb(mpl.rcParams["axes.facecolor"]))
    return to_hex(tuple(paper + strength * (np.array(to_rgb(of or colour(0))) - paper)))


def pale() -> str:
    """For the middle 95 % of draws."""
    return tint(0.17)


def light() -> str:
    """For the middle 50 %."""
    return tint(0.43)


def line_style(index: int) -> dict[str, Any]:
    """Dashes take over where the colours run out. Rendering adds markers if such lines hide each other."""
    dashes = ("-", "--", "-.", ":")[index // len(_palette()) % 4]
    return {"color": colour(index), "linestyle": dashes, "linewidth": 1.1, "gid": f"{SERIES}{index + 1}"}


def scenario_style(index: int) -> dict[str, Any]:
    """The baseline comes first, and is black."""
    return line_style(index - 1) | ({} if index else {"color": ink(), "linestyle": "-"})
