"""The look of every figure, and rendering one as PNG and PDF."""

import io
import warnings
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patheffects import Normal
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import NullFormatter

from odesweep.studies.reporting.findings import Plot

# Okabe and Ito's colours, which stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#9A9A9A"
PALE, LIGHT = "#D3E5F3", "#8FBFE0"  # for the middle 95 % and 50 % of draws
FONT_SIZE = 8
DPI = 300

_STYLE: dict[Any, Any] = {
    "font.size": FONT_SIZE,
    "axes.titlesize": FONT_SIZE + 1,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # a given position saves measuring every tick label
    "axes.formatter.limits": (-4, 6),
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "legend.frameon": False,
    "text.parse_math": False,  # a user's $ is a dollar
}


def render(plot: Plot) -> tuple[bytes, bytes]:
    """As PNG and as PDF."""
    png, pdf = io.BytesIO(), io.BytesIO()
    defaults = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # it shows as a box
        figure = Figure()
        plot.draw(figure)
        figure.savefig(png, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
        # Text as outlines: journals refuse Type 3 fonts, and embedding a TrueType one triples the time.
        for text in figure.findobj(Text):
            text.set_path_effects([Normal()])
        figure.savefig(pdf, format="pdf", dpi=DPI, metadata={"CreationDate": None})
    return png.getvalue(), pdf.getvalue()


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes placed in inches. A layout engine would draw the figure twice more."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def panels(
    figure: Figure, count: int, columns: int, width: float, height: float, above: float = 0, least_width: float = 0
) -> list[Axes]:
    """Size the figure for a grid of axes, each with room for a title and labels. They are listed by rows."""
    columns, across, down = min(columns, count), width + 0.7, height + 0.68
    rows = -(-count // columns)
    figure.set_size_inches(whole := max(columns * across + 0.3, least_width), rows * down + above + 0.05)
    left = 0.75 + (whole - columns * across - 0.3) / 2
    corners = ((left + i % columns * across, (rows - 1 - i // columns) * down + 0.45) for i in range(count))
    return [add_axes(figure, *corner, width, height) for corner in corners]


def log_scale(axes: Axes, which: str = "y") -> None:
    """Matplotlib's own labels for it are mathtext, which is turned off."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def line_style(index: int, above: int = 0) -> dict[str, Any]:
    """Twelve that can be told apart. A line is wider for each that is drawn `above` it, so that none is hidden."""
    dashes = "--" if index // len(PALETTE) % 2 else "-"
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": dashes, "linewidth": 1 + 0.45 * min(above, 4)}


def scenario_style(index: int, count: int) -> dict[str, Any]:
    """The baseline comes first, and is black."""
    return line_style(index - 1, count - 1 - index) | ({} if index else {"color": "black", "linestyle": "-"})


def text_width(text: str) -> float:
    """In inches, at the size of a label."""
    return text_to_path.get_text_width_height_descent(text, FontProperties(size=FONT_SIZE), ismath=False)[0] / 72


def tick_label(value: float, digits: int) -> str:
    """With a short exponent and a true minus sign."""
    return f"{value:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def shortened(text: str, most: int = 40) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def labelled(name: str, unit: str, most: int = 40) -> str:
    return shortened(f"{name} ({unit})" if unit and unit != "1" and len(name + unit) + 3 <= most else name, most)
