"""The bifurcation diagram."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.studies.reporting.drawing.axes import add_axes
from odesweep.studies.reporting.drawing.style import (
    GREY,
    colour,
    ink,
)
from odesweep.studies.reporting.drawing.text import (
    labelled,
    typeset,
    with_unit,
)
from odesweep.studies.reporting.findings import Plot


def diagram(
    points: pd.DataFrame,
    name: str,
    unit: str,
    label: tuple[str, str],
    ends: tuple[float, float],
    threshold: float,
    own: float,
) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.2, 3.1)
        axes, marks = add_axes(figure, 0.85, 0.45, 4.15, 2.3), {}
        for _, branch in points.groupby("branch"):
            x, y, growth = (branch[key].to_numpy() for key in ("value", "shown", "growth"))
            # Where stability changes, one end has a growth rate near zero, and the other speaks for the piece.
            stable = np.where(abs(growth[1:]) > abs(growth[:-1]), growth[1:], growth[:-1]) <= 0
            for piece in np.split(np.arange(len(stable)), np.flatnonzero(np.diff(stable)) + 1) if len(stable) else ():
                key, style, shade = ("stable", "-", colour(0)) if stable[piece[0]] else ("unstable", "--", colour(1))
                span = slice(piece[0], piece[-1] + 2)
                (marks[key],) = axes.plot(x[span], y[span], style, color=shade, linewidth=1.4)
        healthy = points[points["value"] == threshold].head(1)
        for key, some, marker in ("$R_0 = 1$", healthy, "o"), ("fold", points[points["fold"]], "s"):
            if len(some):
                (marks[key],) = axes.plot(some["value"], some["shown"], marker, color=ink(), markersize=3.5)
        if ends[0] < own < ends[1]:
            marks["baseline"] = axes.axvline(own, color=GREY, linewidth=0.8, linestyle=":")
        axes.set(
            xlim=ends,
            xlabel=labelled(name, unit),
            ylabel=with_unit(f"{typeset(label[0], 26)} at equilibrium", label[1]),
        )
        axes.legend(marks.values(), marks, loc="lower right", bbox_to_anchor=(1, 1), ncols=5, columnspacing=1.2)

    return Plot("threshold-diagram", f"The equilibria as {name} changes, with the other values at the baseline.", draw)
