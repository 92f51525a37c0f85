"""Schedules beside what they do, the cost-effectiveness plane, and the course of the search."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from odesweep.engine.compute.control import ControlProblem, Course
from odesweep.engine.reading import dimensions
from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.figures import (
    GREY,
    LIGHT,
    PALE,
    PALETTE,
    add_axes,
    labelled,
    line_style,
    log_scale,
    panels,
    shortened,
    tick_label,
)
from odesweep.studies.reporting.findings import Plot
from odesweep.studies.reporting.group_figures import heat_map

MOST_STATES, MOST_LINES, MOST_ADJOINTS = 12, 12, 30


def stem(strategy: str) -> str:
    """A strategy's name as a part of a file's. What cannot stand there is written as its code."""
    return re.sub(r"[^\w+-]", lambda match: "_" if match[0] == " " else f"%{ord(match[0]):02X}", strategy)


def _time(posed: ControlProblem, axes: Axes) -> None:
    axes.set(xlim=posed.times[[0, -1]], xlabel=labelled("Time", posed.system.file.time_unit))


def _control(posed: ControlProblem, name: str) -> str:
    about = posed.system.entries[name].about
    return shortened(f"{name}: {about}" if about else name, 34)


def _rows(posed: ControlProblem, names: list[str]) -> dict[str, list[int]]:
    """The places of these states. The elements of an array are drawn as their sum."""
    places, groups = {name: j for j, name in enumerate(posed.system.rates)}, dimensions.by_stem(names)
    return {
        group[0] if len(group) == 1 else f"total {key}": [places[x] for x in group] for key, group in groups.items()
    }


def strategy(posed: ControlProblem, row: Any, schedule: Mapping[str, Floats], course: Course, lane: int) -> Plot:
    costly = [leaf.name for leaf in posed.costly if leaf.name in posed.system.rates]
    shown = dict(list(_rows(posed, costly or posed.system.infected or list(posed.system.rates)).items())[:3])
    many = len(schedule) > MOST_LINES and any("[" in name for name in schedule)

    def draw(figure: Figure) -> None:
        legend = 0.5 if many else 0.16 * min(len(schedule), MOST_LINES) + 0.1
        figure.set_size_inches(6.9, 2.5 + max(legend, 0.16 * len(shown) + 0.26))
        left, right = (
            add_axes(figure, 0.6 + 0.4 * many, 0.45, 2.65 - 0.4 * many, 1.95),
            add_axes(figure, 4.1, 0.45, 2.65, 1.95),
        )
        if many:
            cells = heat_map(left, posed.times, list(schedule), list(schedule.values()))
            figure.colorbar(cells, add_axes(figure, 1.0, 2.5, 2.25, 0.08), location="top")
        for name, values in list(schedule.items())[: 0 if many else MOST_LINES]:
            k = posed.controls.index(name)
            style = line_style(k, len(schedule) - 1 - list(schedule).index(name))
            left.plot(posed.times, values, drawstyle="steps-post", label=_control(posed, name), **style)
        for k, (name, rows) in enumerate(shown.items()):
            with_it, without = course.states[rows].sum(0)[[lane, 0]]
            right.plot(posed.times, with_it, color=PALETTE[k], linewidth=1.2, label=shortened(name))
            right.plot(posed.times, without, ":", color=PALETTE[k], linewidth=1)
        right.plot([], [], ":", color="black", linewidth=1, label="without control")
        units = {posed.system.entries[list(posed.system.rates)[rows[0]]].unit for rows in shown.values()}
        left.set_ylabel(shortened(f"Strategy {row['strategy']}", 30))
        right.set_ylabel(labelled("States", units.pop() if len(units) == 1 else ""))
        for axes in left, right:
            _time(posed, axes)
        for axes in [left, right][many:]:
            axes.legend(loc="lower left", bbox_to_anchor=(0, 1), labelspacing=0.3, borderaxespad=0.2)

    verdict = "" if row["converged"] else " The search did NOT converge."
    caption = f"Strategy {row['strategy']}: its schedule, and the states under it. The cost is {row['cost']:.6g}."
    return Plot(f"control-strategy-{stem(row['strategy'])}", caption + verdict, draw)


def states(posed: ControlProblem, name: str, course: Course, lane: int) -> Plot:
    groups = _rows(posed, list(posed.system.rates))
    names = list(groups)[:MOST_STATES]

    def draw(figure: Figure) -> None:
        grid = panels(figure, 2 * len(names), columns=4, width=1.3, height=0.95)
        for j, state in enumerate(names):
            own, adjoint = grid[2 * j : 2 * j + 2]
            own.plot(posed.times, course.states[groups[state], 0].sum(0), ":", color="black", linewidth=0.9)
            own.plot(posed.times, course.states[groups[state], lane].sum(0), color=PALETTE[0], linewidth=1.1)
            rows = groups[state][:: -(-len(groups[state]) // MOST_ADJOINTS)]
            lines = adjoint.plot(
                posed.times, course.adjoints[rows, lane].T, color=PALETTE[1], linewidth=1.1 / len(rows) ** 0.3
            )
            if 1 < len(rows) <= len(PALETTE):
                for line, colour in zip(lines, PALETTE, strict=False):
                    line.set_color(colour)
                labels = [" " + shortened(list(posed.system.rates)[row].partition("[")[2][:-1], 10) for row in rows]
                adjoint.legend(lines, labels, fontsize=5.5, handlelength=0.8, handletextpad=0, labelspacing=0.1)
            own.set(title=shortened(state, 16), xlim=posed.times[[0, -1]])
            adjoint.set(title=f"adjoint of {shortened(state.removeprefix('total '), 10)}", xlim=posed.times[[0, -1]])
        for axes in grid:  # a common factor would be written where the title is
            if (largest := max(map(abs, axes.get_ylim()))) < 1e-3 or largest >= 1e6:
                axes.yaxis.set_major_formatter(lambda y, _: tick_label(y, 7))
        for axes in grid[-4:]:
            _time(posed, axes)

    caption = f"The states under strategy {name} and without control (dotted), and the adjoints: what one more unit "
    cut = f" Only the first {MOST_STATES} are drawn." * (len(groups) > MOST_STATES)
    cut += " An array has an adjoint for each group." * (len(groups) < len(posed.system.rates))
    return Plot("control-states", f"{caption}of a state at that time would add to the cost.{cut}", draw)


def iterations(table: pd.DataFrame, tolerance: float) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(7.7, 2.6)
        cost, residual = add_axes(figure, 0.8, 0.45, 2.25, 2), add_axes(figure, 3.8, 0.45, 2.25, 2)
        for k, (name, rows) in enumerate(table.groupby("strategy", sort=False)):
            style = line_style(k) if k < MOST_LINES else {"color": GREY, "linewidth": 0.5}
            cost.plot(rows["iteration"], rows["cost"], **style)
            (line,) = residual.plot(rows["iteration"], rows["residual"].clip(tolerance / 1000), **style)
            line.set_label(" " + shortened(str(name), 14) if k < MOST_LINES else None)
        residual.axhline(tolerance, color="black", linewidth=0.6, linestyle=":")
        cost.set(xlabel="Iteration", ylabel="Cost")
        residual.set(xlabel="Iteration", ylabel="Residual")
        for axes in [residual, cost][: 1 + bool(table["cost"].max() > 100 * table["cost"].min() > 0)]:
            log_scale(axes)
        residual.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.3)
        for axes in cost, residual:
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))

    caption = "The cost and the residual by iteration. The dotted line is the tolerance."
    return Plot("control-iterations", f"{caption} The residual can rise where finer intervals take over.", draw)


def plane(table: pd.DataFrame) -> Plot:
    known: Any = table.dropna(subset="averted").sort_values("averted")

    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.4, 3.4)
        axes, efficient = add_axes(figure, 0.8, 0.45, 4.2, 2.6), known["verdict"] == "efficient"
        axes.plot("averted", "spending", "o-", data=known[efficient], color=PALETTE[0], ms=4, lw=1, label="efficient")
        axes.plot("averted", "spending", "o", data=known[~efficient], color=GREY, mfc="none", ms=4, label="the others")
        points = known[["averted", "spending"]].to_numpy()
        places, groups = points / np.maximum(np.ptp(points, axis=0), 1e-300), dict[int, list[str]]()
        for i, name in enumerate(known["strategy"]):  # points that coincide share a label
            near = (j for j in groups if (abs(places[j] - places[i]) < (0.08, 0.04)).all())
            groups.setdefault(next(near, i), []).append(name)
        for i, names in groups.items():
            side = -1 if places[i, 0] - places[:, 0].min() > 0.5 else 1
            label, align = shortened(", ".join(names), 36), "right" if side < 0 else "left"
            axes.annotate(label, points[i], (4 * side, 4), textcoords="offset points", size=7, ha=align)
        axes.set(xlabel="Infections averted", ylabel="Spending")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1.02), ncols=2)

    return Plot("control-plane", "The cost-effectiveness plane. The slopes of the line are the ICERs.", draw)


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
                axes.fill_between("time", "q025", "q975", data=rows, color=PALE, linewidth=0, label="middle 95 %")
                axes.fill_between("time", "q25", "q75", data=rows, color=LIGHT, linewidth=0, label="middle 50 %")
                axes.plot("time", "median", data=rows, color=PALETTE[0], linewidth=1, label="median")
            axes.plot(posed.times, baseline[key], ":", color="black", linewidth=1, label="baseline")
            if shared:
                axes.plot(posed.times, shared[key], color=PALETTE[1], linewidth=1.2, label="shared")
            axes.set_title(_control(posed, key))
            _time(posed, axes)
        figure.legend(*grid[0].get_legend_handles_labels(), loc="upper center", ncols=5, columnspacing=1.2)

    what = ["the spread of each draw's own optimum"] * (bands is not None) + ["the one that all share"] * bool(shared)
    return Plot(f"control-draws-{stem(name)}", f"Schedules of strategy {name}: {', and '.join(what)}.", draw)
