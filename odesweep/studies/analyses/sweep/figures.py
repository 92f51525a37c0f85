"""An output against each swept input, and a trajectory for some of its values."""

from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.reading.dimensions import stem
from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import log_if_flat, panels, time_axis
from odesweep.studies.reporting.drawing.style import (
    GREY,
    scenario_style,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    in_legend,
    labelled,
    named,
    tick_label,
)
from odesweep.studies.reporting.findings import Lines, Plot
from odesweep.studies.reporting.subject import Subject

MOST_PANELS, MOST_LINES = 12, 8
_OTHERS = " The CSV file has the other sweeps."


def output(subject: Subject, key: str, table: pd.DataFrame) -> Plot:
    plan, swept = subject.plan, list(table.groupby("parameter", sort=False))
    scenarios = list(dict.fromkeys(table["scenario"]))

    def draw(figure: Figure) -> None:
        above = 0.2 * -(-min(len(scenarios), MOST_LINES) // 2) * (len(scenarios) > 1)
        grid, legend = (
            panels(figure, min(len(swept), MOST_PANELS), 3, 3 if len(swept) == 1 else 2.2, 1.7, above, 4),
            dict[Any, Any](),
        )
        for axes, (name, rows) in zip(grid, swept, strict=False):
            for scenario, own in list(rows.groupby("scenario", sort=False))[:MOST_LINES]:
                style = scenario_style(scenarios.index(scenario))
                (legend[in_legend(named(str(scenario), 32))],) = axes.plot(
                    own["value"], own["result"], marker="." * (len(own) < 25), **style
                )
            if rows["value"].min() <= (base := subject.baseline.get(str(name), np.nan)) <= rows["value"].max():
                axes.axvline(base, color=GREY, linewidth=0.7, linestyle=":")
            if (
                rows["value"].min() > 0
                and rows["value"].max() > 10 * rows["value"].median() > 100 * rows["value"].min()
            ):
                axes.set_xscale("log")
            axes.set_xlabel(labelled(str(name), plan.model.system.entries[stem(str(name))].unit, 30, is_input=True))
            log_if_flat(axes, [rows["result"]], share=0.1)
        for axes in grid[::3]:
            axes.set_ylabel(labelled(key, plan.draw_solver.outputs.units[key], 28))
        if above:
            figure.legend(legend.values(), legend, loc="upper center", ncols=2)

    name, rows = swept[0]
    lines = {
        str(scenario) * bool(plan.scenarios): own["result"] for scenario, own in rows.groupby("scenario", sort=False)
    }
    about, unit = f"NAME against {name}.{_OTHERS * (len(swept) > 1)}", plan.draw_solver.outputs.units[key]
    summary = Lines(about, np.unique(rows["value"]), stem(key), unit, lines, x_name=str(name))
    return Plot(
        f"sweep-{key}",
        f"{key} against each swept input. A dotted line marks the input's baseline value.",
        draw,
        key,
        summary,
    )


def courses(subject: Subject, key: str, sweeps: list[tuple[str, str, Floats, Floats]]) -> Plot:
    plan = subject.plan

    def draw(figure: Figure) -> None:
        grid = panels(figure, min(len(sweeps), MOST_PANELS), 2, 3, 1.8)
        for axes, (name, scenario, swept, rows) in zip(grid, sweeps, strict=False):
            picked = np.unique(np.linspace(0, len(swept) - 1, MOST_LINES).round().astype(int))
            for i, shade in zip(picked, mpl.colormaps["viridis"](np.linspace(0, 0.88, len(picked))), strict=True):
                axes.plot(plan.grid, rows[i], color=shade, linewidth=1, label=tick_label(swept[i], 4))
            axes.set(
                ylabel=labelled(key, plan.model.system.entries[key].unit, 28),
                title=named(scenario, 32) * bool(plan.scenarios),
            )
            axes.set_position(axes.get_position().shrunk(0.76, 1))
            log_if_flat(axes, rows[picked])
            time_axis(axes, plan.grid)
            axes.legend(
                loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", handlelength=1.2, title=as_input(name, 12)
            )

    name, _, swept, rows = sweeps[0]
    lines = {
        f"{name} = {swept[i]:g}": rows[i] for i in np.unique(np.linspace(0, len(swept) - 1, 4).round().astype(int))
    }
    about = f"NAME over time, for several values of {name}.{_OTHERS * (len(sweeps) > 1)}"
    summary = Lines(about, plan.grid, stem(key), plan.model.system.entries[key].unit, lines)
    return Plot(
        f"sweep-time-{key}", f"{key} over time, for up to {MOST_LINES} values of each swept input.", draw, key, summary
    )
