"""What the scenarios avert, in all and over time."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.reading.dimensions import stem
from odesweep.studies.reporting.figures import LIGHT, PALETTE, add_axes, labelled, scenario_style, shortened, text_width
from odesweep.studies.reporting.findings import Bars, Lines, Plot
from odesweep.studies.reporting.subject import Subject

MOST_LINES = 11


def intervals(output: str, table: pd.DataFrame, unit: str) -> Plot:
    def draw(figure: Figure) -> None:
        labels, rows = list(map(shortened, table["scenario"])), np.arange(len(table))
        left, height = max(map(text_width, labels)) + 0.25, 0.24 * len(table) + 0.15
        figure.set_size_inches(left + 3.8, height + 0.6)
        axes = add_axes(figure, left, 0.45, 3.5, height)
        ends = {
            key: table[f"averted_{key}"].replace([np.inf, -np.inf], np.nan)
            for key in ("q025", "q25", "median", "q75", "q975")
        }
        axes.axvline(0, color="black", linewidth=0.6)
        axes.hlines(rows, ends["q025"], ends["q975"], PALETTE[0], linewidth=0.8)
        axes.hlines(rows, ends["q25"], ends["q75"], LIGHT, linewidth=7)
        axes.plot(ends["median"], rows, "|", color=PALETTE[0], markersize=8)
        axes.set(ylim=(len(table) - 0.4, -0.6), xlabel=labelled(f"{output} averted", unit, 60))
        axes.set_yticks(rows, labels)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)

    caption = f"What each scenario averts of {output}: the median, the middle 50 % and the middle 95 % of the draws."
    about = "What each scenario averts of NAME: the median, with the middle 95 % of the draws where there are bars."
    ends, label = (table["averted_q025"], table["averted_q975"]), labelled(f"{stem(output)} averted", unit, 60)
    return Plot(
        f"scenarios-averted-{output}",
        caption,
        draw,
        output,
        Bars(about, label, list(table["scenario"]), table["averted_median"], ends),
    )


def courses(subject: Subject, key: str, lines: dict[str, pd.DataFrame]) -> Plot:
    def draw(figure: Figure) -> None:
        time, labels = subject.ensemble.time, [shortened(name, 28) for name in lines][: 1 + MOST_LINES]
        figure.set_size_inches(5.45 + max(map(text_width, labels)), 4.2)
        top, bottom, drawn = add_axes(figure, 0.85, 2.15, 3.9, 1.85), add_axes(figure, 0.85, 0.45, 3.9, 1.45), []
        for k, table in enumerate(list(lines.values())[: 1 + MOST_LINES]):
            style = scenario_style(k, len(labels))
            drawn += top.plot(time, table["median"], **style)
            if k:
                bottom.plot(time, table["averted_median"], **style)
                ends = table["averted_q025"], table["averted_q975"]
                bottom.fill_between(time, *ends, color=style["color"], alpha=0.15, linewidth=0)
        bottom.axhline(0, color="black", linewidth=0.6)
        top.set(xlim=time[[0, -1]], ylabel=labelled(key, subject.ensemble.trajectories[key].attrs.get("units", ""), 28))
        top.tick_params(labelbottom=False)
        top.legend(drawn, labels, loc="upper left", bbox_to_anchor=(1, 1))
        unit = subject.plan.model.system.file.time_unit
        bottom.set(xlim=time[[0, -1]], xlabel=labelled("Time", unit), ylabel="Averted")

    how = " Lines are medians, and shading is the middle 95 % of the draws." * (subject.ensemble.draws > 1)
    cut = f" Only the first {MOST_LINES} are drawn." * (len(lines) > 1 + MOST_LINES)
    label = labelled(stem(key), subject.ensemble.trajectories[key].attrs.get("units", ""), 26)
    medians = {name: table["median"] for name, table in lines.items()}
    summary = Lines("The median of NAME in each scenario.", subject.ensemble.time, subject.time_label, label, medians)
    return Plot(f"scenarios-time-{key}", f"{key} in each scenario, and what each averts.{how}{cut}", draw, key, summary)
