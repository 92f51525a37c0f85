"""The fan chart of a trajectory."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.reading.dimensions import stem
from odesweep.studies.reporting.drawing.axes import add_axes, time_axis
from odesweep.studies.reporting.drawing.style import (
    colour,
    line_style,
    tint,
)
from odesweep.studies.reporting.drawing.text import (
    labelled,
    tick_label,
)
from odesweep.studies.reporting.findings import Lines, Plot
from odesweep.studies.reporting.subject import Subject


def fan(subject: Subject, name: str, table: pd.DataFrame) -> Plot:
    time, unit = subject.ensemble.time, subject.ensemble.trajectories[name].attrs.get("units", "")
    quantiles, chances = (
        dict[Any, Any](list(table[table["statistic"] == kind].groupby("level"))) for kind in ("quantile", "exceedance")
    )

    def draw(figure: Figure) -> None:
        below, levels, mean = 1.4 * bool(chances), list(quantiles), table[table["statistic"] == "mean"]
        figure.set_size_inches(6.5, 2.85 + below)
        axes = last = add_axes(figure, 0.8, 0.45 + below, 4.2, 2.15)
        for k in range(pairs := len(levels) // 2):
            low, high = levels[k], levels[-1 - k]
            label = f"{100 * low:g} to {100 * high:g} %" if k in (0, pairs - 1) or pairs < 6 else None
            shade = tint(0.15 + 0.4 * k / max(1, pairs - 1))
            ends = quantiles[low]["value"], quantiles[high]["value"]
            axes.fill_between(time, *ends, color=shade, linewidth=0, label=label)
        if len(levels) % 2:
            axes.plot(
                time,
                quantiles[levels[pairs]]["value"],
                label="median" if levels[pairs] == 0.5 else f"{100 * levels[pairs]:g} %",
                **line_style(0),
            )
        axes.fill_between(time, mean["low"], mean["high"], color=colour(1), alpha=0.3, linewidth=0)
        axes.plot(time, mean["value"], label="mean", **line_style(1))
        axes.set_ylabel(labelled(name, unit))
        time_axis(axes, time, label=False)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
        if chances:
            last = add_axes(figure, 0.8, 0.45, 4.2, 1.05)
            for k, (level, rows) in enumerate(chances.items(), 2):
                last.plot(time, rows["value"], label=f"above {tick_label(level)}", **line_style(k))
                last.fill_between(
                    time, rows["low"], rows["high"], color=line_style(k)["color"], alpha=0.25, linewidth=0
                )
            last.set(ylim=(-0.03, 1.03), ylabel="Probability")
            last.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.2)
            axes.tick_params(labelbottom=False)
        time_axis(last, time)

    caption = f"Quantiles of {name}, and its mean with the Monte Carlo error."
    caption += " (b) The probability that it exceeds each threshold, with that error as shading." * bool(chances)
    ends = sorted(quantiles)[:: max(1, len(quantiles) - 1)]
    band: Any = (
        (f"{100 * ends[0]:g} to {100 * ends[1]:g} %", *(quantiles[p]["value"] for p in ends)) if len(ends) > 1 else None
    )
    lines = {"mean": table[table["statistic"] == "mean"]["value"]}
    return Plot(
        f"bands-{name}",
        caption,
        draw,
        name,
        Lines("The mean of NAME over the draws.", time, stem(name), unit, lines, band),
    )
