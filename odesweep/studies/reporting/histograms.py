"""What data or a selection have made of each parameter's distribution."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import panels
from odesweep.studies.reporting.drawing.style import (
    ink,
    light,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    tick_label,
)
from odesweep.studies.reporting.findings import Plot

MOST_PANELS, BINS = 24, 40


class Before(NamedTuple):
    share_below: Callable[[Floats], Any]
    low: float
    high: float
    geometric: bool = False


def on_log_scale(values: Floats, geometric: bool) -> bool:
    """`geometric` tells whether their prior is flat on that scale."""
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    return bool(values.min() > 0 and (high > 3 * low if geometric else high > 20 * low and high > 4 * middle))


def two_ticks(ends: Floats, log: bool) -> tuple[Floats, list[str]]:
    """Round numbers well within these ends of a small axis, and their labels. If `log`, it shows the logarithms."""
    places = ends[0] + np.ptp(ends) * np.array([0.2, 0.8])
    if log:
        values = np.array([float(f"{x:.1g}") for x in np.exp(places)])
    else:
        values = np.round(places, -int(np.floor(np.log10(np.ptp(places) / 3))))
    return np.log(values) if log else values, [tick_label(x + 0.0, 6) for x in values]


def histograms(
    name: str, caption: str, columns: Mapping[str, tuple[Floats, Before | None]], labels: tuple[str, str]
) -> Plot:
    """Each parameter's values, and its distribution before. The labels are for those two."""

    def draw(figure: Figure) -> None:
        grid = panels(figure, min(len(columns), MOST_PANELS), 4, 1.3, 1, above=0.2, least_width=3, gap=0.35)
        handles = dict[str, Any]()
        for axes, (key, (values, before)) in zip(grid, columns.items(), strict=False):
            log = on_log_scale(values, bool(before and before.geometric))
            into, back = (np.log, np.exp) if log else (np.positive, np.positive)
            low, high = np.quantile(into(values), [0.002, 0.998])
            margin = (high - low) * (0.4 if before else 0.05) or abs(low) * 0.01 or 1
            limits = (before.low, before.high) if before else (-np.inf, np.inf)
            ends = into(np.clip(back([low - margin, high + margin]), *limits))
            counts, edges = np.histogram(into(values), BINS, (ends[0], ends[1]))
            handles[labels[0]] = axes.stairs(counts / len(values), edges, fill=True, color=light())
            if before:
                middles, shares = (edges[1:] + edges[:-1]) / 2, np.diff(before.share_below(back(edges)))
                (handles[labels[1]],) = axes.plot(middles, shares, color=ink(), linewidth=0.9)
            axes.set(xlim=ends, yticks=[], xlabel=as_input(key, 22) + " (log scale)" * log)
            axes.set_xticks(*two_ticks(ends, log))
        for axes in grid[::4]:
            axes.set_ylabel("Density")
        if len(handles) > 1:
            figure.legend(handles.values(), handles, loc="upper right", ncols=2, borderaxespad=0.2)

    return Plot(name, caption + f" The first {MOST_PANELS} are drawn." * (len(columns) > MOST_PANELS), draw)
