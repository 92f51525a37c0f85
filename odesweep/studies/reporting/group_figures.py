"""One figure for all the groups of an array: a panel for each of a few, or a heat map of many."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.reading.dimensions import MOST_ELEMENTS, Array, size_of
from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import add_axes, panels, time_axis
from odesweep.studies.reporting.drawing.style import (
    GREY,
    colour,
    ink,
    light,
    line_style,
    pale,
    scenario_style,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    heading,
    in_legend,
    labelled,
    literal,
    named,
    text_width,
    typeset,
    with_unit,
)
from odesweep.studies.reporting.findings import Bars, Lines, Plot, Surface

MOST_PANELS, MOST_BAR_PANELS, MOST_MAPS, MOST_LINES, MOST_BARS, MOST_TICKS = 12, 6, 6, 8, 25, 25


def _strongest(sizes: Mapping[str, Sequence[Any]], most: int) -> list[str]:
    peaks = {label: max(np.nan_to_num(np.abs(x), posinf=0).max() for x in values) for label, values in sizes.items()}
    return sorted(peaks, key=lambda label: -peaks[label])[:most]


def heat_map(axes: Axes, x: Floats, labels: Sequence[str], values: Any, signed: bool = False, reach: float = 0) -> Any:
    """A row for each label, which is shown as it is.

    With `signed`, zero is white, and the colours end at `reach` or the largest value.
    """
    values = np.ma.masked_invalid(np.array(values, float))
    reach = reach or (float(abs(values).max()) if values.count() else 0.0)
    one_sided = signed and values.count() and values.min() > -0.05 * reach
    colours: Any = {"cmap": "RdBu_r", "vmin": -(reach or 1), "vmax": reach or 1} if signed else {"cmap": "viridis"}
    colours |= {"cmap": "Reds", "vmin": 0} if one_sided else {}
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]]) if len(x) > 1 else x[0] + np.array([-0.5, 0.5])
    cells = axes.pcolormesh(edges, np.arange(len(labels) + 1) - 0.5, values, rasterized=True, **colours)
    rows = _ticks(len(labels))
    axes.set_yticks(rows, [labels[i] for i in rows], size="small")
    axes.set(ylim=(len(labels) - 0.5, -0.5), facecolor="#CCCCCC")
    return cells


def _ticks(count: int) -> range:
    return range(0, count, -(-count // MOST_TICKS))


def _margin(labels: Sequence[str]) -> float:
    return max(text_width(named(labels[i], 20)) for i in _ticks(len(labels)))


def draw_lines(figure: Figure, name: str, axis: str, groups: Mapping[str, Lines]) -> None:
    first, by_label = next(iter(groups.values())), dict[str, list[Floats]]()
    for each in groups.values():
        for label, y in each.lines.items():
            by_label.setdefault(label, []).append(y)
    shown = _strongest(by_label, MOST_LINES) if first.signed else list(by_label)[:MOST_LINES]
    y_label = labelled(first.y_name, first.unit, 24)

    def entry(label: str) -> str:
        return in_legend(typeset(label, 22) if first.signed or " = " in label else named(label, 22))

    def x_axis(axes: Axes, label: bool = True) -> None:
        if first.x_name:
            axes.set_xlabel(typeset(first.x_name) * label)
        else:
            time_axis(axes, label=label, origin=first.origin)

    if len(groups) > MOST_PANELS:
        shown, left = shown[:MOST_MAPS], _margin(list(groups)) + 0.45
        columns, height = min(len(shown), 2), float(np.clip(0.12 * len(groups), 1.8, 3.2))
        rows, width = -(-len(shown) // columns), 4.2 if columns == 1 else 2.3
        figure.set_size_inches(columns * (across := left + width + 1.05), rows * (height + 0.75))
        for k, label in enumerate(shown):
            x, y = k % columns * across + left, (rows - 1 - k // columns) * (height + 0.75) + 0.45
            axes, gap = add_axes(figure, x, y, width, height), np.full(len(first.x), np.nan)
            values = [each.lines.get(label, gap) for each in groups.values()]
            reach = max(np.nan_to_num(np.abs(y), posinf=0).max() for y in by_label[shown[0]])
            cells = heat_map(axes, first.x, [named(x, 20) for x in groups], values, first.signed, reach)
            axes.set(ylabel=literal(axis), title=typeset(name) + f": {entry(label)}" * bool(label))
            x_axis(axes)
            figure.colorbar(cells, add_axes(figure, x + width + 0.08, y, 0.1, height), label=y_label)
        return
    legend, columns = dict[str, Any](), 3 if len(groups) in (3, 5, 6, 9) else 4 if len(groups) > 4 else 2
    last = len({group.rpartition(",")[2] for group in groups})  # the second of two dimensions goes across
    columns = last if ", " in axis and 1 < last <= 4 else columns
    above = 0.2 * -(-(len(shown) + 1) // 4) + 0.05
    grid = panels(figure, len(groups), columns, 1.9 - 0.3 * (columns - 2), 1.3, above, 4.5)
    for axes, (group, each) in zip(grid, groups.items(), strict=True):
        if each.band:
            legend[each.band[0]] = axes.fill_between(each.x, *each.band[1:], color=pale(), linewidth=0)
        for k, label in ((k, label) for k, label in enumerate(shown) if label in each.lines):
            style = (
                {"marker": "o", "markersize": 2, "linestyle": "", "color": ink()}
                if label == "data"
                else (scenario_style if shown[0] == BASELINE else line_style)(k)
            )
            (legend[label],) = axes.plot(each.x, each.lines[label], **style)
        if each.signed:
            axes.axhline(0, color=ink(), linewidth=0.5)
        axes.set_title(typeset(f"{name}[{group}]", 26))
        axes.margins(x=0.02 * ("data" in shown))
        x_axis(axes, axes in grid[-columns:])
    for axes in grid[::columns]:
        axes.set_ylabel(y_label)
    if legend := {entry(label): line for label, line in legend.items() if label}:
        figure.legend(legend.values(), legend, loc="upper center", ncols=4, columnspacing=1.2)


def draw_bars(figure: Figure, name: str, axis: str, groups: Mapping[str, Bars]) -> None:
    first, by_label = next(iter(groups.values())), dict[str, list[float]]()
    for each in groups.values():
        for key, value in zip(each.labels, each.values, strict=True):
            by_label.setdefault(key, []).append(value)
    shown = _strongest(by_label, MOST_BARS) if first.ranked else list(by_label)[:MOST_BARS]

    def picked(each: Bars, values: Any) -> Floats:
        found = dict(zip(each.labels, values, strict=True))
        return np.array([x if np.isfinite(x := found.get(label, np.nan)) else np.nan for label in shown])

    labels, rows = [(as_input if first.ranked else named)(label, 28) for label in shown], np.arange(len(shown))
    label = with_unit(typeset(first.label, 60), first.unit)
    left, height = max(map(text_width, labels)) + 0.25, 0.19 * len(shown) + 0.1
    if len(groups) > MOST_BAR_PANELS:
        below, width, height = (
            _margin(list(groups)) + 0.45,
            float(np.clip(0.25 * len(groups), 2.5, 4.6)),
            max(height, 1.3),
        )
        figure.set_size_inches(left + width + 1.05, below + height + 0.3)
        axes, ticks = add_axes(figure, left, below, width, height), _ticks(len(groups))
        values = np.transpose([picked(each, each.values) for each in groups.values()])
        cells = heat_map(axes, np.arange(-1.0, len(groups) + 1), labels, np.pad(values, ((0, 0), (1, 1))), signed=True)
        axes.set_xticks(ticks, [named(list(groups)[i], 20) for i in ticks], size="small", rotation=90)
        axes.set(xlim=(-0.5, len(groups) - 0.5), xlabel=literal(axis), title=heading(name))
        figure.colorbar(cells, add_axes(figure, left + width + 0.1, below, 0.1, height), label=label)
        return
    width = min(2.4, 5.8 / len(groups))
    figure.set_size_inches(left + len(groups) * width + 0.1, height + 0.95)
    grid = [add_axes(figure, left + k * width, 0.5, width - 0.2, height) for k in range(len(groups))]
    for axes, (group, each) in zip(grid, groups.items(), strict=True):
        values = picked(each, each.values)
        low, high = (picked(each, end) for end in each.ends or (each.values, each.values))
        axes.barh(
            rows, np.nan_to_num(values), 0.7, color=np.where(low > 0, colour(1), np.where(high < 0, colour(0), GREY))
        )
        axes.hlines(rows, low, high, ink(), linewidth=0.7)
        axes.axvline(0, color=ink(), linewidth=0.6)
        axes.set(
            ylim=(len(shown) - 0.4, -0.6),
            title=f"{typeset(name, int(12 * width))}\n{named(group, int(12 * width))}",
        )
        axes.set_yticks(rows, labels if axes is grid[0] else [""] * len(rows))
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=3)
        axes.spines["left"].set_visible(False)
    limits = [axes.get_xlim() for axes in grid]
    for axes in grid:
        axes.set_xlim(np.min(limits), np.max(limits))
    figure.text((left + len(groups) * width / 2) / figure.get_figwidth(), 0.06 / (height + 0.95), label, ha="center")


def draw_surfaces(figure: Figure, name: str, axis: str, groups: Mapping[str, Surface]) -> None:
    shown = list(groups.items())[:: -(-len(groups) // MOST_PANELS)]
    grid = panels(figure, len(shown), 3, 1.75, 1.4, least_width=min(len(shown), 3) * 2.3 + 0.3)
    for axes, (group, each) in zip(grid, shown, strict=True):
        figure.colorbar(each.draw(axes), ax=axes, fraction=0.06, pad=0.04).ax.tick_params(labelsize="x-small")
        axes.set_title(typeset(f"{name}[{group}]", 26))
    for k, axes in enumerate(grid):
        axes.set(**({"ylabel": ""} if k % 3 else {}))
        axes.tick_params(labelleft=not k % 3)


def by_group(file: str, array: Array, table: pd.DataFrame, unit: str) -> Plot:
    """One number for each element. The table has a row for each, with its median and its quantiles."""
    several, (*down, across) = bool((table["q975"] > table["q025"]).any()), array.dimensions
    gridded = len(down) == 1 and len(table) > MOST_TICKS and size_of(array.dimensions) <= MOST_ELEMENTS
    labels = across.labels if gridded else [name[len(array.name) + 1 : -1] for name in array.elements.values()]

    def draw(figure: Figure) -> None:
        upright = _margin(labels) * len(_ticks(len(labels))) > 3.4
        below, left = 0.45 + upright * _margin(labels), _margin(down[0].labels) + 0.45 if gridded else 0.85
        figure.set_size_inches(left + 4.3 + 0.9 * gridded, below + 2.4)
        axes, label = add_axes(figure, left, below, 4.1, 2.2), labelled(array.name, unit)
        if gridded:
            values = np.zeros((len(down[0]), len(across) + 2))
            values[:, 1:-1][tuple(np.transpose(list(array.elements)))] = table["median"]
            values[:, [0, -1]] = np.nan
            cells = heat_map(axes, np.arange(-1.0, len(across) + 1), [named(x, 20) for x in down[0].labels], values)
            figure.colorbar(cells, add_axes(figure, left + 4.2, below, 0.1, 2.2), label=label)
        else:
            x, few = np.arange(len(table)), len(table) <= 100
            ends = {key: table[key].replace([np.inf, -np.inf], np.nan) for key in ("q025", "median", "q975")}
            axes.vlines(x, ends["q025"], ends["q975"], light(), linewidth=2.5 if few else 0.6)
            axes.plot(x, ends["median"], "o" if few else "-", color=colour(0), markersize=3, linewidth=0.8)
        ticks = _ticks(len(labels))
        axes.set_xticks(ticks, [named(labels[i], 20) for i in ticks], rotation=90 * upright)
        axis = across.name if gridded else ", ".join(each.name for each in array.dimensions)
        axes.set(xlim=(-0.5, len(labels) - 0.5), xlabel=axis, ylabel=down[0].name if gridded else label)

    how = ": the median of the draws" + ", and their middle 95 %" * (not gridded)
    return Plot(file, f"{array.name} in each group{how * several}.", draw)
