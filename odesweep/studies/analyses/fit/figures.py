"""Data with fits and residuals, profile likelihoods, and the filter's paths."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.inference.observations import Observations
from odesweep.engine.reading.dimensions import stem
from odesweep.studies.analyses.fit.results import Predictions
from odesweep.studies.reporting.drawing.axes import add_axes, panels, time_axis
from odesweep.studies.reporting.drawing.style import (
    GREY,
    colour,
    ink,
    line_style,
    pale,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    typeset,
)
from odesweep.studies.reporting.findings import Lines, Plot

MOST_PANELS = 24
_LABELS = {"least_squares": "best fit", "ekf": "extended Kalman filter", "trend": "trend filter", "lstm": "LSTM"}


def series(rows: Observations, i: int, found: Mapping[str, Predictions], origin: str | None, in_array: bool) -> Plot:
    data, turns = rows.by_time, np.unique(rows.times, return_inverse=True)[1]
    name, times, future = data.names[i], data.times, slice(data.rows, None)

    def draw(figure: Figure) -> None:
        figure.set_size_inches(6, 4.5)
        top, bottom = add_axes(figure, 0.8, 1.9, 5, 2.2), add_axes(figure, 0.8, 0.45, 5, 1.1)
        for k, (method, label) in enumerate(_LABELS.items()):
            if each := found.get(method):
                top.plot(times, each.values[i], label=label, **line_style(k))
                bottom.plot(rows.times, rows.values[i] - each.values[i, turns], ".", color=colour(k), markersize=3)
                if k:
                    aside = times[future] + 0.15 * (k - 1.5) * data.spacing
                    top.vlines(aside, each.low[i, future], each.high[i, future], colour(k), linewidth=0.7)
                else:
                    top.fill_between(times, each.low[i], each.high[i], color=pale(), linewidth=0)
        top.plot(rows.times, rows.values[i], "o", color=ink(), markersize=2.5 if data.rows < 150 else 1.2, label="data")
        for axes in top, bottom:
            axes.set_xlim(times[0] - data.spacing / 2, times[-1] + data.spacing / 2)
            time_axis(axes, label=axes is bottom, origin=origin)
            if data.rows < len(times):
                axes.axvline(times[data.rows] - data.spacing / 2, color=GREY, linewidth=0.7, linestyle=":")
        if not (data.values[i] < 0).any() and not any((each.values[i] < 0).any() for each in found.values()):
            top.set_ylim(bottom=max(0, top.get_ylim()[0]))  # normal noise would take the interval below zero
        top.set_ylabel(typeset(name))
        top.tick_params(labelbottom=False)
        top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=5, columnspacing=1, handlelength=1.3)
        bottom.axhline(0, color=ink(), linewidth=0.6)
        bottom.set_ylabel("Residual\n(observed − fitted)")

    caption = f"(a) The data for {name}, and the fits. (b) Their residuals."
    caption += " The shading is the best fit's prediction interval." * ("least_squares" in found)
    caption += " Forecasts follow the dotted line." * (forecast := data.rows < len(times))
    caption += " Bars are the filters' intervals." * (forecast and bool(found.keys() & {"ekf", "trend"}))
    lines = {label: found[method].values[i] for method, label in _LABELS.items() if method in found}
    best = found.get("least_squares")
    band = ("prediction interval", best.low[i], best.high[i]) if best else None
    summary = Lines("NAME, and the fits.", times, stem(name), "", lines | {"data": data.values[i]}, band, origin=origin)
    return Plot(f"fit-data-{name}", caption, draw, name * in_array, summary)


def profiles(logs: Sequence[bool], estimates: pd.DataFrame, table: pd.DataFrame, threshold: float) -> Plot:
    def draw(figure: Figure) -> None:
        grid = panels(figure, min(len(estimates), MOST_PANELS), 4, 1.3, 1, gap=0.5)
        for axes, log, (_, row) in zip(grid, logs, estimates.iterrows(), strict=False):
            own = table[table["parameter"] == row["parameter"]]
            near = own["rise"] < 2 * threshold  # far points would leave the interval no room
            own = own[near | near.shift(1, fill_value=False) | near.shift(-1, fill_value=False)]
            axes.plot(
                own["value"], own["rise"], ".-", color=colour(int(not row["identified"])), markersize=2.5, linewidth=0.9
            )
            axes.axhline(threshold, color=ink(), linewidth=0.6, linestyle=":")
            axes.set(
                ylim=(-0.1 * threshold, 2 * threshold),
                xlabel=as_input(row["parameter"], 22),
            )
            axes.set_title(row["verdict"], size="small")
            axes.locator_params(axis="x", nbins=3)
            if log and own["value"].max() > 100 * own["value"].min():
                axes.set_xscale("log")
                decades = np.log10(own["value"].agg(["min", "max"]).to_numpy())
                axes.set_xticks(10 ** np.array([np.ceil(decades[0]), np.floor(decades[1])]))
        for axes in grid[::4]:
            axes.set_ylabel("Δ(−2 log $L$)")

    caption = (
        "Profile likelihoods: the rise in −2 log likelihood when one parameter is fixed and the others are fitted. "
        "The confidence interval is where the curve is below the dotted line."
    )
    return Plot("fit-profiles", caption, draw)


def paths(table: pd.DataFrame, states: Container[str], origin: str | None) -> Plot:
    groups: list[tuple[Any, Any]] = list(table.groupby("name", sort=False))[:MOST_PANELS]

    def draw(figure: Figure) -> None:
        grid = panels(figure, len(groups), 4, 1.3, 1)
        for axes, (name, own) in zip(grid, groups, strict=True):
            axes.fill_between("time", "low", "high", data=own, color=pale(), linewidth=0)
            axes.plot("time", "estimate", data=own, **line_style(0))
            axes.set(
                title=typeset(name, 14) + " at the start" * (name in states),
                xlim=np.take(own["time"].to_numpy(), [0, -1]),
            )
            time_axis(axes, label=axes in grid[-4:], origin=origin)

    return Plot("fit-ekf", "The filter's estimate of each parameter as the data come in, with its interval.", draw)
