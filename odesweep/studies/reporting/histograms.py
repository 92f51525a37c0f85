"""What data or a selection have made of each parameter's distribution."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.figures import LIGHT, log_scale, panels, shortened
from odesweep.studies.reporting.findings import Plot

MOST_PANELS, BINS = 24, 40


class Before(NamedTuple):
    share_below: Callable[[Floats], Any]
    low: float
    high: float


def on_log_scale(values: Floats) -> bool:
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    return bool(values.min() > 0 and high > 20 * low and high > 4 * middle)


def histograms(
    name: str, caption: str, columns: Mapping[str, tuple[Floats, Before | None]], labels: tuple[str, str]
) -> Plot:
    """Each parameter's values, and its distribution before. The labels are for those two."""

    def draw(figure: Figure) -> None:
        grid = panels(figure, min(len(columns), MOST_PANELS), 4, 1.3, 1, above=0.1, least_width=3)
        handles = dict[str, Any]()
        for axes, (key, (values, before)) in zip(grid, columns.items(), strict=False):
            into, back = (np.log, np.exp) if (log := on_log_scale(values)) else (np.positive, np.positive)
            low, high = np.quantile(into(values), [0.002, 0.998])
            margin = (high - low) * (0.4 if before else 0.05) or abs(low) * 0.01 or 1
            ends = np.clip(back([low - margin, high + margin]), *(before[1:] if before else (-np.inf, np.inf)))
            edges = back(np.linspace(into(ends[0]), into(ends[1]), BINS + 1))
            handles[labels[0]] = axes.stairs(
                np.histogram(values, edges)[0] / len(values), edges, fill=True, color=LIGHT
            )
            if before:
                middles, shares = back((into(edges[1:]) + into(edges[:-1])) / 2), np.diff(before.share_below(edges))
                (handles[labels[1]],) = axes.plot(middles, shares, color="black", linewidth=0.9)
            axes.set(xlim=ends, yticks=[], xlabel=shortened(key, 22))
            if log:
                log_scale(axes, "x")
                axes.locator_params(axis="x", numticks=4)
            else:
                axes.locator_params(axis="x", nbins=3)
        for axes in grid[::4]:
            axes.set_ylabel("Density")
        if len(handles) > 1:
            figure.legend(handles.values(), handles, loc="upper right", ncols=2, borderaxespad=0.2)

    return Plot(name, caption + f" The first {MOST_PANELS} are drawn." * (len(columns) > MOST_PANELS), draw)
