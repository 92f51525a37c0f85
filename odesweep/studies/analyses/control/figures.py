"""Schedules beside what they do, the cost-effectiveness plane, and the course of the search."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from odesweep.engine.compute.control import NOTHING, ControlProblem, Course
from odesweep.engine.reading import dimensions
from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import add_axes, log_if_flat, panels, time_axis
from odesweep.studies.reporting.drawing.point_labels import label_points
from odesweep.studies.reporting.drawing.style import (
    COLOURS,
    GREY,
    colour,
    ink,
    light,
    line_style,
    look,
    pale,
)
from odesweep.studies.reporting.drawing.text import (
    in_legend,
    labelled,
    literal,
    named,
    typeset,
    with_unit,
)
from odesweep.studies.reporting.findings import Plot
from odesweep.studies.reporting.group_figures import heat_map

MOST_STATES, MOST_OUTCOMES, MOST_LINES, MOST_ADJOINTS, MOST_NAMES = 12, 5, 12, 30, 5
_WITH = "with optimal control", "without control"


def stem(strategy: str) -> str:
    """A strategy's name as a part of a file's. What cannot stand there is written as its code."""
    return re.sub(r"[^\w+-]", lambda match: "_" if match[0] == " " else f"%{ord(match[0]):02X}", strategy)


def _control(posed: ControlProblem, name: str) -> str:
    about = posed.system.entries[name].about
    return in_legend(typeset(name, 34) + f": {literal(about, 34)}" * bool(about))


def _strategy(posed: ControlProblem, name: str) -> str:
    """One that the user did not name is the sum of its controls."""
    if name == NOTHING:
        return "no control"
    parts = name.split("+")
    if name in look().labels or not all(posed.system.names.has(part) for part in parts):
        return named(name, 32)
    return " + ".join(typeset(part) for part in parts[:6]) + " + …" * (len(parts) > 6)


def _state(posed: ControlProblem, axes: Axes, rows: list[int], course: Course, lane: int) -> tuple[list[Any], str]:
    """With and without control. Gives those two lines, and the unit."""
    curves = course.states[rows].sum(0)[[lane, 0]]
    lines = axes.plot(posed.times, curves[0], color=colour(0), linewidth=1.2, zorder=3)
    lines += axes.plot(posed.times, curves[1], "--", color=ink(), linewidth=0.9)
    log_if_flat(axes, curves)
    return lines, posed.system.entries[list(posed.system.rates)[rows[0]]].unit


def _rows(posed: ControlProblem, names: list[str]) -> dict[str, list[int]]:
    """The places of these states. The elements of an array are drawn as their sum."""
    places, groups = {name: j for j, name in enumerate(posed.system.rates)}, dimensions.by_stem(names)
    return {
        group[0] if len(group) == 1 else f"total {key}": [places[x] for x in group] for key, group in groups.items()
    }


def strategy(posed: ControlProblem, row: Any, schedule: Mapping[str, Floats], course: Course, lane: int) -> Plot:
    costly = [leaf.name for leaf in posed.costly if leaf.name in posed.system.rates]
    shown = dict(
        list(_rows(posed, costly or posed.system.infected or list(posed.system.rates)).items())[:MOST_OUTCOMES]
    )
    many = len(schedule) > MOST_LINES and any("[" in name for name in schedule)

    def draw(figure: Figure) -> None:
        columns, listed = 2 if len(shown) in (1, 3) else 3, list(schedule)[: 0 if many else MOST_LINES]
        above = 0.17 * max(2, -(-len(listed) // (across := 1 + (len(listed) > 4)))) + 0.2
        first, *others = grid = panels(figure, 1 + len(shown), columns, 2.6, 1.5, above, gap=0.8)
        if many:
            cells = heat_map(first, posed.times, [typeset(name, 20) for name in schedule], list(schedule.values()))
            figure.colorbar(cells, ax=first, location="top")
        lines = [
            first.plot(posed.times, schedule[name], drawstyle="steps-post", **line_style(posed.controls.index(name)))[0]
            for name in listed
        ]
        first.set_ylabel("" if many else "Control")
        for axes, (name, rows) in zip(others, shown.items(), strict=True):
            pair, unit = _state(posed, axes, rows, course, lane)
            axes.set_ylabel(labelled(name, unit, 26))
        first.margins(x=0.02)  # a control may do all its work at once
        for axes in grid:
            time_axis(axes, None if axes is first else posed.times)
        options: Any = {"labelspacing": 0.3, "alignment": "left"}
        if lines:
            labels = [_control(posed, name) for name in listed]
            figure.legend(lines, labels, loc="upper left", ncols=across, title="Controls", **options)
        figure.legend(pair, _WITH, loc="upper right", title="States", **options)

    verdict = "" if row["converged"] else " The search did NOT converge."
    caption = f"Strategy {row['strategy']}, whose cost is {row['cost']:.6g}. (a) Its optimal controls. "
    caption += "The other panels show the states with and without them."
    return Plot(f"control-strategy-{stem(row['strategy'])}", caption + verdict, draw)


def states(posed: ControlProblem, name: str, course: Course, lane: int) -> Plot:
    groups = _rows(posed, list(posed.system.rates))
    names = list(groups)[:MOST_STATES]

    def draw(figure: Figure) -> None:
        grid = panels(figure, 2 * len(names), columns=4, width=1.3, height=0.9, above=0.25)
        for j, state in enumerate(names):
            own, adjoint = grid[2 * j : 2 * j + 2]
            pair, unit = _state(posed, own, groups[state], course, lane)
            rows = groups[state][:: -(-len(groups[state]) // MOST_ADJOINTS)]
            lines = adjoint.plot(
                posed.times, course.adjoints[rows, lane].T, color=colour(1), linewidth=1.1 / len(rows) ** 0.3
            )
            if 1 < len(rows) < COLOURS:
                for k, line in enumerate(lines):
                    line.set_color(colour(1 + k))
                labels = [" " + named(list(posed.system.rates)[row].partition("[")[2][:-1], 10) for row in rows]
                adjoint.legend(lines, labels, fontsize="x-small", handlelength=0.8, handletextpad=0, labelspacing=0.1)
            own.set_title(with_unit(typeset(state, 16), unit, 12))
            adjoint.set_title(f"Adjoint of {typeset(state.removeprefix('total '), 10)}")
        for axes in grid:
            time_axis(axes, posed.times, label=axes in grid[-4:])
        key = Line2D([], [], color=colour(1), linewidth=1.1)
        count = 2 + (len(groups) == len(posed.system.rates))  # the adjoints of an array have legends of their own
        figure.legend([*pair, key][:count], [*_WITH, "adjoint"][:count], loc="upper center", ncols=3)

    caption = (
        f"The states under strategy {name} and without control, and their adjoints. An adjoint is what one more unit "
    )
    cut = f" Only the first {MOST_STATES} are drawn." * (len(groups) > MOST_STATES)
    cut += " An array has an adjoint for each group." * (len(groups) < len(posed.system.rates))
    return Plot("control-states", f"{caption}of a state at that time would add to the cost.{cut}", draw)


def iterations(posed: ControlProblem, table: pd.DataFrame) -> Plot:
    tolerance = posed.settings.tolerance

    def draw(figure: Figure) -> None:
        figure.set_size_inches(7.2, 2.75)
        cost, residual = add_axes(figure, 0.8, 0.45, 2.05, 2), add_axes(figure, 3.55, 0.45, 2.05, 2)
        for k, (name, rows) in enumerate(table.groupby("strategy", sort=False)):
            style = line_style(k) if k < MOST_LINES else {"color": GREY, "linewidth": 0.5}
            cost.plot(rows["iteration"], rows["cost"], **style)
            (line,) = residual.plot(rows["iteration"], rows["residual"].clip(tolerance / 1000), **style)
            line.set_label(in_legend(_strategy(posed, str(name))) if k < MOST_LINES else None)
        residual.axhline(tolerance, color=ink(), linewidth=0.6, linestyle=":")
        cost.set(xlabel="Iteration", ylabel="Cost")
        residual.set(xlabel="Iteration", ylabel="Optimality residual")
        for axes in [residual, cost][: 1 + bool(table["cost"].max() > 100 * table["cost"].min() > 0)]:
            axes.set_yscale("log")
        residual.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.3)
        for axes in cost, residual:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))

    caption = "The cost and the residual by iteration. The dotted line is the tolerance."
    return Plot("control-iterations", f"{caption} The residual can rise where finer intervals take over.", draw)


def plane(posed: ControlProblem, table: pd.DataFrame) -> Plot:
    known: Any = table.dropna(subset="averted").sort_values("averted")

    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.4, 3.8)
        axes, efficient = add_axes(figure, 0.8, 0.45, 4.4, 3), known["verdict"] == "efficient"
        axes.plot("averted", "spending", "o-", data=known[efficient], color=colour(0), ms=4, lw=1, label="efficient")
        axes.plot("averted", "spending", "o", data=known[~efficient], color=GREY, mfc="none", ms=4, label="dominated")
        kinds = efficient.to_numpy()
        points = known[["averted", "spending"]].to_numpy()
        places, groups = points / np.maximum(np.ptp(points, axis=0), 1e-300), dict[int, list[str]]()
        for i, name in enumerate(known["strategy"]):  # points that coincide share a label
            near = (j for j in groups if (abs(places[j] - places[i]) < (0.03, 0.04)).all() and kinds[j] == kinds[i])
            groups.setdefault(next(near, i), []).append(name)
        labels = [
            [_strategy(posed, name) for name in names[:MOST_NAMES]]
            + [f"and {len(names) - MOST_NAMES} more"] * (len(names) > MOST_NAMES)
            for names in groups.values()
        ]
        labels = [[", ".join(lines)] if sum(map(len, lines)) < 16 else lines for lines in labels]
        axes.margins(0.12)
        label_points(axes, points[list(groups)], labels)
        axes.set(xlabel="Infections averted", ylabel="Spending")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1.02), ncols=2)

    return Plot(
        "control-plane",
        "The cost-effectiveness plane. The line joins the efficient strategies, and its slopes are their ICERs.",
        draw,
    )


def over_draws(
    posed: ControlProblem,
    name: str,
    baseline: Mapping[str, Floats],
    shared: Mapping[str, Floats] | None,
    bands: pd.DataFrame | None,
) -> Plot:
    controls = posed.strategies[name][:MOST_LINES]

    def draw(figure: Figure) -> None:
        grid = panels(figure, len(controls), columns=2, width=2.6, height=1.4, above=0.25, least_width=5.6)
        for axes, key in zip(grid, controls, strict=True):
            if bands is not None:
                rows: Any = bands[bands["control"] == key]
                axes.fill_between("time", "q025", "q975", data=rows, color=pale(), linewidth=0, label="middle 95 %")
                axes.fill_between("time", "q25", "q75", data=rows, color=light(), linewidth=0, label="middle 50 %")
                axes.plot("time", "median", data=rows, color=colour(0), linewidth=1, label="median")
            axes.plot(posed.times, baseline[key], ":", color=ink(), linewidth=1, label="baseline")
            if shared:
                axes.plot(posed.times, shared[key], color=colour(1), linewidth=1.2, label="shared")
            axes.set_title(_control(posed, key))
            time_axis(axes, posed.times)
        figure.legend(*grid[0].get_legend_handles_labels(), loc="upper center", ncols=5, columnspacing=1.2)

    what = ["the spread of each draw's own optimum"] * (bands is not None) + ["the one that all share"] * bool(shared)
    return Plot(f"control-draws-{stem(name)}", f"Schedules of strategy {name}: {', and '.join(what)}.", draw)
