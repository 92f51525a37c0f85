"""Makes a plot into a finished Figure, and that into files."""

import io
from itertools import combinations
from string import ascii_lowercase
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.patheffects import Normal
from matplotlib.text import Text
from matplotlib.ticker import (
    AutoLocator,
    FixedLocator,
    LogFormatter,
    LogLocator,
    NullFormatter,
    NullLocator,
    ScalarFormatter,
)
from matplotlib.transforms import ScaledTranslation

from odesweep.studies.reporting.drawing.style import EDITABLE, SERIES, Look, applied, magnification
from odesweep.studies.reporting.drawing.ticks import DateLocator, Numbers
from odesweep.studies.reporting.findings import Plot

MARKERS = "os^Dv<>phP*Xd"
# A line is hidden if for this share of its length another is within so many points of it.
HIDDEN_SHARE, HIDDEN_POINTS = 0.5, 1.0
SCREEN_DPI = 120
PADDING = 0.03  # inches between any text and the edge
_UNDATED: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


class StudyFigure(Figure):
    """A notebook shows it without pyplot, and its text stays editable when it is saved."""

    saved_dpi: float  # its own dpi is for the screen

    def savefig(self, *args: Any, **options: Any) -> None:
        if mpl.rcParams["savefig.dpi"] == "figure":
            options.setdefault("dpi", self.saved_dpi)
        with mpl.rc_context({key: x for key, x in EDITABLE.items() if mpl.rcParams[key] == mpl.rcParamsDefault[key]}):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(data := io.BytesIO(), format="png", dpi=self.dpi)
        return data.getvalue()


def figure_of(plot: Plot, look: Look) -> Figure:
    with applied(look):
        figure = _finished(plot)
        for text in figure.findobj(Text):  # "serif" would later mean what the user's own settings say
            text.set_fontfamily(list(map(_font, text.get_fontfamily())))
        figure.set_dpi(SCREEN_DPI)
        _widen(figure)  # text is a little wider at a screen's resolution
        return figure


def _font(family: str) -> str:
    return get_font(findfont(FontProperties(family=[family]))).family_name


def render(plot: Plot, look: Look) -> dict[str, bytes]:
    """By format. There is always a PNG, since the report needs it."""
    found = {}
    with applied(look):
        figure = _finished(plot)
        for kind in sorted({"png", *look.formats}, key="png svg pdf".index):
            if kind == "pdf" and not look.editable:  # journals refuse Type 3 fonts, and embedding others is slow
                for text in figure.findobj(Text):
                    text.set_path_effects([Normal()])
            options = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {"metadata": _UNDATED[kind]}
            figure.savefig(data := io.BytesIO(), format=kind, **options)
            found[kind] = data.getvalue()
    return found


def _finished(plot: Plot) -> Figure:
    dpi = mpl.rcParams["savefig.dpi"]
    FigureCanvasAgg(figure := StudyFigure(dpi=300 if dpi == "figure" else dpi))
    figure.saved_dpi = figure.dpi
    if (paper := mpl.rcParams["savefig.facecolor"]) != "auto":
        figure.set_facecolor(paper)
    plot.draw(figure)
    # A twin or a colour bar is no panel of its own.
    grid = list(
        {each.get_position().bounds: each for each in figure.axes[::-1] if not hasattr(each, "_colorbar")}.values()
    )
    for axes in figure.axes:
        _number_ticks(axes)
    figure.set_size_inches(*figure.get_size_inches() * magnification())
    _mark_hidden_lines(figure)
    if plot.lettered and 1 < len(grid) <= len(ascii_lowercase):
        _letter(figure, grid)
    _widen(figure)
    return figure


def _number_ticks(axes: Axes) -> None:
    for axis in axes.xaxis, axes.yaxis:
        if isinstance(axis.get_major_locator(), FixedLocator | DateLocator) and axis.get_scale() == "linear":
            axis.set_minor_locator(NullLocator())  # a style's minor ticks mean nothing between names or months
        if not isinstance(formatter := axis.get_major_formatter(), ScalarFormatter | LogFormatter):
            continue
        axis.set_major_formatter(own := Numbers(log=isinstance(formatter, LogFormatter)))
        axis.set_minor_formatter(NullFormatter())
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high < 30 * low:  # too few powers of ten to read it by
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 4 * low else AutoLocator())
        if axis is axes.xaxis and type(locator := axis.get_major_locator()) is AutoLocator:
            inches = axes.bbox.width / axes.figure.dpi
            for bins in range(min(8, int(inches / 0.35)), 0, -1):  # long numbers need more room than Matplotlib assumes
                locator.set_params(nbins=bins)
                ticks = locator()
                if 0.075 * (2 + max(map(len, own.format_ticks(ticks)))) < inches * (ticks[1] - ticks[0]) / (high - low):
                    break


def _letter(figure: Figure, grid: list[Axes]) -> None:
    order = sorted(grid, key=lambda axes: (-round(axes.get_position().y1, 2), axes.get_position().x0))
    for letter, axes in zip(ascii_lowercase, order, strict=False):
        numbered = any(each.get_text() and each.get_visible() for each in axes.get_yticklabels())
        left, up = (0.3 if numbered else 0.12) * magnification(), 0.09 * magnification()
        shift = ScaledTranslation(-left, up, figure.dpi_scale_trans)
        axes.text(0, 1, letter, transform=axes.transAxes + shift, weight="bold", size="large", va="baseline")


def _is_hidden(one: Line2D, other: Line2D) -> bool:
    assert one.axes
    with np.errstate(all="ignore"):
        a, b = (np.clip(x.get_transform().transform(x.get_xydata()), *one.axes.bbox.get_points()) for x in (one, other))
    near = HIDDEN_POINTS * one.figure.dpi / 72
    return a.shape == b.shape and len(a) > 1 and bool(np.mean(abs(a - b).max(1) < near) > HIDDEN_SHARE)


def _appearance(line: Line2D) -> tuple[Any, ...]:
    """By which a legend's copy of it is known."""
    return str(line.get_color()), line.get_linestyle(), line.get_linewidth()


def _mark_hidden_lines(figure: Figure) -> None:
    """A line that covers another is dashed. Then each line also gets markers of its own shape, at places of its own."""
    groups = [[x for x in axes.get_lines() if (x.get_gid() or "").startswith(SERIES)] for axes in figure.axes]
    for axes in figure.axes:
        axes.get_ylim()  # which settles the limits
    covering = {_appearance(b) for lines in groups for a, b in combinations(lines, 2) if _is_hidden(a, b)}
    changes = dict[Any, dict[str, Any]]()
    for lines in groups:
        for k, line in enumerate(lines):
            number, count = int(str(line.get_gid()).removeprefix(SERIES)), len(np.asarray(line.get_xdata()))
            line.set_gid(None)
            if covering and len(lines) > 1:
                style = {"marker": MARKERS[number % len(MARKERS)], "ms": 3.6, "mew": 0.7, "mfc": "none"}
                style |= {"linestyle": (number, (2 + number % 3, 3))} if _appearance(line) in covering else {}
                changes[_appearance(line)], rounds = style, max(2, 16 // len(lines))
                places = np.unique(((np.arange(rounds) + (k + 0.5) / len(lines)) / rounds * count).astype(int))
                line.set(**style, markevery=None if line.get_marker() == "." else places.tolist())
    for legend in filter(None, [*figure.legends, *(axes.get_legend() for axes in figure.axes)]):
        for line in legend.get_lines():
            line.set(**changes.get(_appearance(line), {}))


def _widen(figure: Figure) -> None:
    """The margins suit usual text. Whatever sticks out all the same gets more paper."""
    box, size = figure.get_tightbbox().padded(PADDING), figure.get_size_inches()
    before, after = np.maximum(-box.p0, 0), np.maximum(box.p1 - size, 0)
    if not (before.any() or after.any()):
        return
    whole = size + before + after
    figure.set_size_inches(*whole)
    for axes, place in [(axes, axes.get_position(original=True)) for axes in figure.axes]:
        axes.set_position((*(place.p0 * size + before) / whole, *place.size * size / whole))
    for text in figure.texts:
        text.set_position(tuple((np.array(text.get_position()) * size + before) / whole))
