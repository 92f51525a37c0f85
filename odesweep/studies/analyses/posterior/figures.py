"""The posterior's pairs, and its predictive bands."""

from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.inference.schema import PosteriorSettings
from odesweep.engine.reading.dimensions import stem
from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import add_axes, time_axis
from odesweep.studies.reporting.drawing.style import (
    colour,
    ink,
    light,
    line_style,
    pale,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    in_legend,
    labelled,
    named,
    text_width,
)
from odesweep.studies.reporting.findings import Lines, Plot
from odesweep.studies.reporting.histograms import on_log_scale, two_ticks

MOST_PAIRED, MOST_POINTS, MOST_SCENARIOS = 10, 2000, 5


def pairs(columns: Mapping[str, Floats], geometric: Container[str]) -> Plot:
    names = list(columns)
    if len(names) > MOST_PAIRED:
        links = abs(pd.DataFrame(columns).rank().corr() - np.eye(len(names))).max()
        names = [name for name in names if name in links.nlargest(MOST_PAIRED).index]

    def draw(figure: Figure) -> None:
        count, logs = len(names), [on_log_scale(columns[name], name in geometric) for name in names]
        values = [np.log(columns[name]) if log else columns[name] for name, log in zip(names, logs, strict=True)]
        side = min(1.3, 6.3 / count)
        figure.set_size_inches(0.9 + count * side, 0.8 + count * side)
        ends = [np.quantile(each, [0.002, 0.998]) for each in values]
        ends = [x + np.array([-1, 1]) * (0.06 * np.ptp(x) or 1e-9 * abs(x[0]) or 1) for x in ends]
        for i in range(count):
            for j in range(i + 1):
                axes = add_axes(figure, 0.8 + j * side, 0.7 + (count - 1 - i) * side, side - 0.08, side - 0.08)
                if i == j:
                    axes.stairs(*np.histogram(values[i], 30, tuple(ends[i])), fill=True, color=light())
                    axes.spines["left"].set_visible(False)
                else:
                    x, y = (
                        values[j][:: 1 + len(values[j]) // MOST_POINTS],
                        values[i][:: 1 + len(values[i]) // MOST_POINTS],
                    )
                    axes.plot(x, y, ".", color=colour(0), markersize=1.6, markeredgewidth=0, alpha=0.4, rasterized=True)
                    axes.set_ylim(*ends[i])
                axes.set(xlim=ends[j], xticks=[], yticks=[])
                if i == count - 1:
                    axes.set_xticks(*two_ticks(ends[j], logs[j]), rotation=45 * (side < 1), fontsize="small")
                    axes.set_xlabel(as_input(names[j], 14))
                    axes.xaxis.set_label_coords(0.5, -(0.5 if side < 1 else 0.25) / (side - 0.08))
                if j == 0 and i:
                    axes.set_yticks(*two_ticks(ends[i], logs[i]), fontsize="small")
                    axes.set_ylabel(as_input(names[i], 14))
                    axes.yaxis.set_label_coords(-0.58 / (side - 0.08), 0.5)

    caption = "The posterior's draws, for each pair of parameters. One that spans decades has a logarithmic axis."
    return Plot(
        "posterior-pairs",
        caption + f" These are the {MOST_PAIRED} most correlated." * (len(names) < len(columns)),
        draw,
        lettered=False,
    )


def bands(name: str, table: pd.DataFrame, settings: PosteriorSettings) -> Plot:
    """`table` has this series in each scenario."""
    level = f"{100 * settings.confidence:g} %"
    parts: dict[str, Any] = {
        str(key): own.drop_duplicates("time") for key, own in table.groupby("scenario", sort=False)
    }
    base: Any = parts.pop(BASELINE, table[:0])
    data = table[table["scenario"] == BASELINE].dropna(subset="observed")
    unit = "share positive" * (settings.families[name] == "binomial")

    def draw(figure: Figure) -> None:
        others = list(parts.items())[:MOST_SCENARIOS]
        width = max(map(text_width, [f"{level} of observations", *(named(key, 28) for key, _ in others)]))
        figure.set_size_inches(5.5 + width, 3)
        axes = add_axes(figure, 0.8, 0.5, 4, 2.35)
        if len(base) > 1:
            axes.fill_between(
                "time", "low", "high", data=base, color=pale(), linewidth=0, label=f"{level} of observations"
            )
            axes.fill_between(
                "time", "model_low", "model_high", data=base, color=light(), linewidth=0, label=f"{level} of the model"
            )
        else:
            axes.vlines(base["time"], base["low"], base["high"], pale(), linewidth=12, label=f"{level} of observations")
        dots: Any = {"marker": "_" if len(base) == 1 else ""}
        axes.plot(
            base["time"], base["median"], color=colour(0), linewidth=1.2, label=BASELINE if others else "median", **dots
        )
        for k, (key, own) in enumerate(others, 1):
            style = line_style(k)
            axes.plot(own["time"], own["median"], label=in_legend(named(key, 28)), **style, **dots)
            axes.fill_between(own["time"], own["low"], own["high"], color=style["color"], alpha=0.15, linewidth=0)
        axes.plot(
            data["time"], data["observed"], "o", color=ink(), markersize=2.5 if len(data) < 150 else 1.2, label="data"
        )
        if not (data["observed"] < 0).any() and not (base["model_low"] < 0).any():
            axes.set_ylim(bottom=max(0, axes.get_ylim()[0]))  # normal noise would take the band below zero
        axes.margins(x=0.01)
        axes.set_ylabel(labelled(name, unit))
        time_axis(axes, origin=settings.origin)
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    caption = f"{name}, and what the posterior predicts. The band of observations includes the observation noise."
    caption += " Each scenario has its median and that band." * bool(parts)
    caption += f" Only the first {MOST_SCENARIOS} are drawn." * (len(parts) > MOST_SCENARIOS)
    observed = data.groupby("time")["observed"].mean().reindex(base["time"]).to_numpy()
    lines = {BASELINE: base["median"], **{key: own["median"] for key, own in parts.items()}, "data": observed}
    band = f"{level} of observations", base["low"], base["high"]
    summary = Lines(
        "NAME, and what the posterior predicts.",
        base["time"].to_numpy(),
        stem(name),
        unit,
        lines,
        band,
        origin=settings.origin,
    )
    return Plot(f"posterior-predictive-{name}", caption, draw, name * bool(settings.observe[name].indices), summary)
