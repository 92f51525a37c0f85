"""Bars at the baseline, boxes across the draws, and lines over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import add_axes, time_axis
from odesweep.studies.reporting.drawing.style import (
    GREY,
    colour,
    ink,
    light,
    line_style,
    tint,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    heading,
    in_legend,
    text_width,
)
from odesweep.studies.reporting.findings import Bars, Lines, Plot

MOST_BARS, MOST_LINES = 40, 12
_AXIS = "Normalized sensitivity index"


def signed(value: float, digits: int) -> str:
    return "undefined" if np.isnan(value) else f"{value:+.{digits}f}" if round(value, digits) else f"{0:.{digits}f}"


def _rows(figure: Figure, name: str, shown: pd.DataFrame) -> Axes:
    labels = list(map(as_input, shown["parameter"]))
    left, height = max(map(text_width, labels)) + 0.25, 0.19 * len(shown) + 0.1
    figure.set_size_inches(left + 3.6, height + 0.8)
    axes = add_axes(figure, left, 0.45, 3.45, height)
    axes.axvline(0, color=ink(), linewidth=0.6)
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel=_AXIS, title=heading(name))
    axes.set_yticks(range(len(shown)), labels)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    return axes


def _cut(ranked: pd.DataFrame) -> str:
    return f" Only the strongest {MOST_BARS} are shown." * (len(ranked) > MOST_BARS)


def bars(name: str, ranked: pd.DataFrame) -> Plot:
    def draw(figure: Figure) -> None:
        axes, indices = _rows(figure, name, shown := ranked.head(MOST_BARS)), shown["index"].to_numpy()
        lengths = np.nan_to_num(indices)
        reach = abs(lengths).max() or 1
        axes.barh(range(len(shown)), lengths, 0.7, color=np.where(lengths > 0, colour(1), colour(0)))
        for row, (index, length) in enumerate(zip(indices, lengths, strict=True)):
            x, side = (length + 0.03 * reach, "left") if length > -5e-4 else (length - 0.03 * reach, "right")
            axes.text(x, row, signed(index, 3).replace("-", "−"), ha=side, va="center_baseline", size="small")
        axes.set_xlim(-1.35 * reach, 1.35 * reach)

    summary = Bars("Sensitivity of NAME at the baseline.", _AXIS, list(ranked["parameter"]), ranked["index"])
    return Plot(
        f"sensitivity-bars-{name}", f"Sensitivity of {name} at the baseline.{_cut(ranked)}", draw, name, summary
    )


def boxes(name: str, ranked: pd.DataFrame) -> Plot:
    def draw(figure: Figure) -> None:
        axes, rows = _rows(figure, name, shown := ranked.head(MOST_BARS)), np.arange(min(len(ranked), MOST_BARS))
        axes.use_sticky_edges = False
        axes.grid(axis="y", color=tint(0.25, GREY), linewidth=0.4)
        axes.set_axisbelow(True)
        axes.hlines(rows, shown["q025"], shown["q975"], colour(0), linewidth=0.8, label="middle 95 %")
        axes.barh(rows, shown["q75"] - shown["q25"], 0.6, shown["q25"], color=light(), zorder=2, label="middle 50 %")
        axes.vlines(shown["median"], rows - 0.3, rows + 0.3, colour(0), linewidth=1.2, zorder=3)
        axes.plot(shown["index"], rows, "D", color=colour(1), markersize=2.5, zorder=4, label="baseline")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.38 / (0.19 * len(shown) + 0.1)), ncols=3)

    caption = f"Sensitivity of {name} across the draws: the median, the middle 50 % and the middle 95 %."
    about = "Sensitivity of NAME across the draws: the median, with the middle 95 % where there are bars."
    summary = Bars(about, _AXIS, list(ranked["parameter"]), ranked["median"], (ranked["q025"], ranked["q975"]))
    return Plot(f"sensitivity-draws-{name}", f"{caption} Diamonds are the baseline.{_cut(ranked)}", draw, name, summary)


def over_time(name: str, inputs: Sequence[str], times: Floats, indices: Floats) -> Plot:
    def draw(figure: Figure) -> None:
        order = np.argsort(-np.nan_to_num(abs(indices)).max(1), kind="stable")
        labels = [in_legend(as_input(inputs[j], 24)) for j in order[:MOST_LINES]]
        figure.set_size_inches(5.3 + max(map(text_width, labels)), 2.9)
        axes = add_axes(figure, 0.65, 0.45, 3.95, 2.2)
        axes.axhline(0, color=ink(), linewidth=0.6)
        axes.plot(times, indices[order[MOST_LINES:]].T, color=GREY, linewidth=0.5)
        lines = [axes.plot(times, indices[j], **line_style(k))[0] for k, j in enumerate(order[:MOST_LINES])]
        time_axis(axes, times)
        axes.set(ylabel=_AXIS, title=heading(name))
        axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5))

    caption = f"Sensitivity of {name} over time, at the baseline."
    caption += " The weaker parameters are grey." * (len(inputs) > MOST_LINES)
    about, lines = "Sensitivity of NAME over time, at the baseline.", dict(zip(inputs, indices, strict=True))
    summary = Lines(about, times, "Sensitivity index", "", lines, signed=True)
    return Plot(f"sensitivity-time-{name}", caption, draw, name, summary)
