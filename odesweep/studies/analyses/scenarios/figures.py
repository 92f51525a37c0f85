"""What the scenarios avert, in all and over time."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.reading.dimensions import stem
from odesweep.studies.reporting.drawing.axes import add_axes, log_if_flat, time_axis
from odesweep.studies.reporting.drawing.style import (
    colour,
    ink,
    light,
    scenario_style,
)
from odesweep.studies.reporting.drawing.text import (
    in_legend,
    labelled,
    named,
    text_width,
    typeset,
    with_unit,
)
from odesweep.studies.reporting.findings import Bars, Lines, Plot
from odesweep.studies.reporting.subject import Subject

MOST_LINES = 11


def intervals(output: str, table: pd.DataFrame, unit: str) -> Plot:
    def draw(figure: Figure) -> None:
        labels, rows = list(map(named, table["scenario"])), np.arange(len(table))
        left, height = max(map(text_width, labels)) + 0.25, 0.24 * len(table) + 0.15
        figure.set_size_inches(left + 3.8, height + 0.6)
        axes = add_axes(figure, left, 0.45, 3.5, height)
        ends = {
            key: table[f"averted_{key}"].replace([np.inf, -np.inf], np.nan)
            for key in ("q025", "q25", "median", "q75", "q975")
        }
        axes.axvline(0, color=ink(), linewidth=0.6)
        axes.hlines(rows, ends["q025"], ends["q975"], colour(0), linewidth=0.8)
        axes.hlines(rows, ends["q25"], ends["q75"], light(), linewidth=7)
        axes.plot(ends["median"], rows, "|", color=colour(0), markersize=8)
        axes.set(ylim=(len(table) - 0.4, -0.6), xlabel=with_unit(f"Reduction in {typeset(output)}", unit))
        axes.set_yticks(rows, labels)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)

    caption = f"What each scenario averts of {output}: the median, the middle 50 % and the middle 95 % of the draws."
    about = "What each scenario averts of NAME: the median, with the middle 95 % of the draws where there are bars."
    ends, label = (table["averted_q025"], table["averted_q975"]), f"Reduction in {stem(output)}"
    return Plot(
        f"scenarios-averted-{output}",
        caption,
        draw,
        output,
        Bars(about, label, list(table["scenario"]), table["averted_median"], ends, unit, ranked=False),
    )


def courses(subject: Subject, key: str, lines: dict[str, pd.DataFrame]) -> Plot:
    time, unit = subject.ensemble.time, subject.ensemble.trajectories[key].attrs.get("units", "")

    def draw(figure: Figure) -> None:
        labels, tables = [in_legend(named(name, 32)) for name in lines][: 1 + MOST_LINES], list(lines.values())
        figure.set_size_inches(5.45 + max(map(text_width, labels)), 4.45)
        top, bottom, drawn = add_axes(figure, 0.85, 2.3, 3.9, 1.85), add_axes(figure, 0.85, 0.45, 3.9, 1.45), []
        for k, table in enumerate(tables[: len(labels)]):
            drawn += top.plot(time, table["median"], **(style := scenario_style(k)))
            if k:
                bottom.plot(time, table["averted_median"], **style)
                ends = table["averted_q025"], table["averted_q975"]
                bottom.fill_between(time, *ends, color=style["color"], alpha=0.15, linewidth=0)
        bottom.axhline(0, color=ink(), linewidth=0.6)
        log_if_flat(top, (table["median"] for table in tables[: len(labels)]))
        top.set_ylabel(labelled(key, unit, 28))
        top.tick_params(labelbottom=False)
        top.legend(drawn, labels, loc="upper left", bbox_to_anchor=(1, 1))
        bottom.set_ylabel(labelled("Reduction", unit, 22))
        time_axis(top, time, label=False)
        time_axis(bottom, time)

    how = " Lines are medians, and shading is the middle 95 % of the draws." * (subject.ensemble.draws > 1)
    cut = f" Only the first {MOST_LINES} are drawn." * (len(lines) > 1 + MOST_LINES)
    medians = {name: table["median"] for name, table in lines.items()}
    summary = Lines("The median of NAME in each scenario.", time, stem(key), unit, medians)
    return Plot(
        f"scenarios-time-{key}",
        f"(a) {key} in each scenario. (b) Its reduction, against the scenario's comparator.{how}{cut}",
        draw,
        key,
        summary,
    )
