"""Bars at the baseline, boxes across the draws, and lines over time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.figures import (
    GREY,
    LIGHT,
    PALETTE,
    add_axes,
    labelled,
    line_style,
    shortened,
    text_width,
)
from odesweep.studies.reporting.findings import Bars, Lines, Plot

MOST_BARS, MOST_LINES = 40, 12
_AXIS = "Normalized sensitivity index"


def signed(value: float, digits: int) -> str:
    return "undefined" if np.isnan(value) else f"{value:+.{digits}f}" if round(value, digits) else f"{0:.{digits}f}"


def _rows(figure: Figure, name: str, shown: pd.DataFrame) -> Axes:
    labels = list(map(shortened, shown["parameter"]))
    left, height = max(map(text_width, labels)) + 0.25, 0.19 * len(shown) + 0.1
    figure.set_size_inches(left + 3.6, height + 0.8)
    axes = add_axes(figure, left, 0.45, 3.45, height)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel=_AXIS, title=shortened(name))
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
        axes.barh(range(len(shown)), lengths, 0.7, color=np.where(lengths > 0, PALETTE[1], PALETTE[0]))
        for row, (index, length) in enumerate(zip(indices, lengths, strict=True)):
            x, side = (length + 0.03 * reach, "left") if length > -5e-4 else (length - 0.03 * reach, "right")
            axes.text(x, row, signed(index, 3).replace("-", "−"), ha=side, va="center_baseline", size=7)
        axes.set_xlim(-1.35 * reach, 1.35 * reach)

    summary = Bars("Sensitivity of NAME at the baseline.", _AXIS, list(ranked["parameter"]), ranked["index"])
    return Plot(
        f"sensitivity-bars-{name}", f"Sensitivity of {name} at the baseline.{_cut(ranked)}", draw, name, summary
    )


def boxes(name: str, ranked: pd.DataFrame) -> Plot:
    def draw(figure: Figure) -> None:
        axes, rows = _rows(figure, name, shown := ranked.head(MOST_BARS)), np.arange(min(len(ranked), MOST_BARS))
        axes.use_sticky_edges = False
        axes.hlines(rows, shown["q025"], shown["q975"], PALETTE[0], linewidth=0.8)
        axes.barh(rows, shown["q75"] - shown["q25"], 0.6, shown["q25"], color=LIGHT, zorder=2)
        axes.vlines(shown["median"], rows - 0.3, rows + 0.3, PALETTE[0], linewidth=1.2, zorder=3)
        axes.plot(shown["index"], rows, "D", color=PALETTE[1], markersize=2.5, zorder=4)

    caption = f"Sensitivity of {name} across the draws: the median, the middle 50 % and the middle 95 %."
    about = "Sensitivity of NAME across the draws: the median, with the middle 95 % where there are bars."
    summary = Bars(about, _AXIS, list(ranked["parameter"]), ranked["median"], (ranked["q025"], ranked["q975"]))
    return Plot(f"sensitivity-draws-{name}", f"{caption} Diamonds are the baseline.{_cut(ranked)}", draw, name, summary)


def _twins(lines: Floats) -> int:
    """How many of the others lie on the first."""
    return sum(np.allclose(lines[0], other, 1e-2, 1e-3, equal_nan=True) for other in lines[1:])


def over_time(name: str, inputs: Sequence[str], times: Floats, indices: Floats, unit: str) -> Plot:
    def draw(figure: Figure) -> None:
        order = np.argsort(-np.nan_to_num(abs(indices)).max(1), kind="stable")
        labels = [shortened(inputs[j], 24) for j in order[:MOST_LINES]]
        figure.set_size_inches(5.3 + max(map(text_width, labels)), 2.9)
        axes = add_axes(figure, 0.65, 0.45, 3.95, 2.2)
        axes.axhline(0, color="black", linewidth=0.6)
        axes.plot(times, indices[order[MOST_LINES:]].T, color=GREY, linewidth=0.5)
        lines = [
            axes.plot(times, indices[j], **line_style(k, _twins(indices[order[k:MOST_LINES]])))[0]
            for k, j in enumerate(order[:MOST_LINES])
        ]
        axes.set(xlim=(times[0], times[-1]), xlabel=labelled("Time", unit), ylabel=_AXIS, title=shortened(name))
        axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5))

    caption = f"Sensitivity of {name} over time, at the baseline."
    caption += " The weaker parameters are grey." * (len(inputs) > MOST_LINES)
    about, lines = "Sensitivity of NAME over time, at the baseline.", dict(zip(inputs, indices, strict=True))
    summary = Lines(about, times, labelled("Time", unit), "Sensitivity index", lines, signed=True)
    return Plot(f"sensitivity-time-{name}", caption, draw, name, summary)
