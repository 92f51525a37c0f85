"""Indices as bars, against the size of the sample, and over time."""

from collections.abc import Mapping, Sequence
from typing import Any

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
    line_style,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    heading,
    in_legend,
    text_width,
    typeset,
)
from odesweep.studies.reporting.findings import Bars, Lines, Plot

MOST_BARS, MOST_LINES = 30, 8


def bars(key: str, name: str, ranked: pd.DataFrame, measures: Mapping[str, str]) -> Plot:
    def draw(figure: Figure) -> None:
        shown, thick = ranked.head(MOST_BARS), 0.76 / len(measures)
        labels = list(map(as_input, shown["parameter"]))
        left, height = max(map(text_width, labels)) + 0.25, (0.12 + 0.07 * len(measures)) * len(shown) + 0.1
        figure.set_size_inches(left + 3.7, height + 0.8)
        axes = add_axes(figure, left, 0.45, 3.5, height)
        for k, (measure, label) in enumerate(measures.items()):
            rows = np.arange(len(shown)) + thick * (k + 0.5) - 0.38
            axes.barh(rows, shown[measure], thick, color=colour((0, 4)[k]), label=label)
            if f"{measure}_low" in shown:
                axes.hlines(rows, shown[f"{measure}_low"], shown[f"{measure}_high"], ink(), linewidth=0.7)
        axes.axvline(0, color=ink(), linewidth=0.6)
        axes.set(ylim=(len(shown) - 0.4, -0.6), xlabel=f"Sensitivity of {typeset(name)}")
        axes.set_yticks(range(len(shown)), labels)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)

    cut = f" Only the strongest {MOST_BARS} are shown." * (len(ranked) > MOST_BARS)
    main, label = next(iter(measures.items()))
    ends = (ranked[f"{main}_low"], ranked[f"{main}_high"]) if f"{main}_low" in ranked else None
    summary = Bars("The indices of NAME.", label, list(ranked["parameter"]), ranked[main], ends)
    return Plot(f"{key}-bars-{name}", f"The indices of {name}, with their intervals.{cut}", draw, name, summary)


def _lines(figure: Figure, table: pd.DataFrame, x: str, measure: str, ranked: Sequence[str]) -> Axes:
    labels = [in_legend(as_input(each, 24)) for each in ranked[:MOST_LINES]]
    figure.set_size_inches(5.35 + max(map(text_width, labels)), 2.9)
    axes, lines = add_axes(figure, 0.7, 0.45, 3.95, 2.2), []
    wide = {
        key: table.pivot(index=x, columns="parameter", values=key) for key in table.columns if key.startswith(measure)
    }
    for each in ranked[MOST_LINES:]:
        axes.plot(wide[measure][each], color=GREY, linewidth=0.5)
    for k, each in enumerate(ranked[:MOST_LINES]):
        lines += axes.plot(wide[measure][each], **line_style(k))
        low, high = (wide[f"{measure}_{end}"][each] for end in ("low", "high"))
        axes.fill_between(wide[measure].index, low, high, color=lines[-1].get_color(), alpha=0.15, linewidth=0)
    axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5))
    return axes


def _grey(count: int) -> str:
    return " The weaker parameters are grey." * (count > MOST_LINES)


def convergence(key: str, name: str, table: pd.DataFrame, ranked: Sequence[str], measure: str, label: str) -> Plot:
    def draw(figure: Figure) -> None:
        axes = _lines(figure, table, "runs", measure, ranked)
        axes.set_xscale("log")
        runs = np.unique(table["runs"])[::-1][:: 1 + table["runs"].nunique() // 6]
        axes.set_xticks(runs, [f"{each:,}" for each in runs])
        axes.set_xticks([], minor=True)
        axes.set(xlim=(table["runs"].min(), runs[0]), xlabel="Model runs", ylabel=label, title=heading(name))

    caption = f"The indices of {name} against the sample size. The sample is large enough if the lines have settled."
    return Plot(f"{key}-convergence-{name}", caption + _grey(len(ranked)), draw, name)


def over_time(key: str, name: str, table: pd.DataFrame, times: Floats, measure: str, label: str) -> Plot:
    ranked = list(table.groupby("parameter")[measure].max().sort_values(ascending=False, kind="stable").index)

    def draw(figure: Figure) -> None:
        grid = pd.MultiIndex.from_product([times, ranked], names=["time", "parameter"])  # so that gaps show
        axes = _lines(
            figure, table.set_index(["time", "parameter"]).reindex(grid).reset_index(), "time", measure, ranked
        )
        time_axis(axes, times)
        if measure == "ST":  # a share, whose estimate can go far astray where a few draws make up the variance
            axes.set_ylim(max(axes.get_ylim()[0], -0.2), min(axes.get_ylim()[1], 1.2))
        axes.set(ylabel=label, title=heading(name))

    wide: Any = table.pivot(index="time", columns="parameter", values=measure).reindex(times)
    summary = Lines("The indices of NAME over time.", times, label, "", dict(wide), signed=True)
    caption = f"The indices of {name} over time, with their intervals.{_grey(len(ranked))}"
    return Plot(f"{key}-time-{name}", caption, draw, name, summary)
