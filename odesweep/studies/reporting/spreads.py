"""How values are spread over the draws, and so the kept trajectories as bands over time."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.columns.column import Column
from odesweep.engine.columns.sorting import ordered
from odesweep.engine.compute.diagnostics import unresolved
from odesweep.engine.reading.dimensions import stem
from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.axes import add_axes, time_axis
from odesweep.studies.reporting.drawing.style import (
    colour,
    light,
    pale,
)
from odesweep.studies.reporting.drawing.text import (
    labelled,
)
from odesweep.studies.reporting.findings import Findings, Lines, Plot, Table
from odesweep.studies.reporting.subject import Subject

QUANTILES = {"min": 0, "q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975, "max": 1}
MOST_FIGURES = 12


def drawn(names: Iterable[str]) -> set[str]:
    """Those that get a figure. An array counts once."""
    names = list(names)
    first = list(dict.fromkeys(map(stem, names)))[:MOST_FIGURES]
    return {name for name in names if stem(name) in first}


def quantiles_of(in_order: Any, levels: Iterable[float]) -> Floats:
    """Interpolated linearly, unless some values are infinite."""
    places = np.array(list(levels)) * (len(in_order) - 1)
    if np.isinf(in_order[[0, -1]]).any():
        return in_order[np.rint(places).astype(int)]
    low, high = in_order[np.column_stack([np.floor(places), np.ceil(places)]).astype(int).ravel()].reshape(-1, 2).T
    return low + (high - low) * (places % 1)


def spread(values: Floats | Column, in_order: Any = None) -> dict[str, float]:
    column = Column.of(values)
    in_order = ordered(column) if in_order is None else in_order
    levels = quantiles_of(in_order, QUANTILES.values())
    return {"mean": column.mean, "sd": column.sd} | dict(zip(QUANTILES, levels, strict=True))


def spread_around(times: Floats, start: float, period: float) -> dict[str, float]:
    """`spread` of times in a period, whose end joins its start. A range may then run over that join."""
    centre = np.angle(np.exp(2j * np.pi * times / period).mean()) * period / (2 * np.pi)
    unwrapped = spread(centre + (times - centre + period / 2) % period - period / 2)
    return {key: value if key == "sd" else start + (value - start) % period for key, value in unwrapped.items()}


def summary(title: str, table: pd.DataFrame, names: str, of: str = "") -> Table:
    """The baseline of each row, which the column of `names` labels, beside its spread if there is one."""
    titles = {"baseline": "baseline", "median": "median of draws", "q025": "2.5 %", "q975": "97.5 %"}
    keys = [key for key in titles if key in table]
    rows = [(row[names], *(shown(row[key]) for key in keys)) for _, row in table.iterrows()]
    return Table(title, (names, *map(titles.__getitem__, keys)), rows, range(1, 1 + len(keys)), True, of)


def shown(value: float, digits: int = 6) -> str:
    if not np.isfinite(value):
        return "" if np.isnan(value) else "infinite" if value > 0 else "minus infinity"
    text = f"{value:z.{digits}g}"
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e12 else text


def trajectories(subject: Subject, pool: Executor) -> Findings:
    ensemble, findings, tables = subject.ensemble, Findings("Trajectories"), []
    wanted = drawn(ensemble.trajectories)
    for name in ensemble.trajectories if subject.ok.any() else ():
        table = pd.DataFrame(subject.spreads.pop(name, None) or subject.columns_over_time(name, "Spread", spread, pool))
        if subject.plan.model.system.names[name].stateful:
            findings.warnings += unresolved(name, table[["min", "max"]].to_numpy(), subject.stepping)
        tables.append(pd.DataFrame({"trajectory": name, "time": ensemble.time, **table}))
        if name in wanted:
            findings.items.append(_fan(subject, name, tables[-1]))
    if tables:
        findings.csv["trajectories"] = pd.concat(tables)
    if len(tables) > len(wanted):
        findings.text.append(
            f"The first {MOST_FIGURES} of {len(set(map(stem, ensemble.trajectories)))} trajectories are plotted."
        )
    return findings


def _fan(subject: Subject, name: str, table: pd.DataFrame) -> Plot:
    several, unit = subject.ensemble.draws > 1, subject.ensemble.trajectories[name].attrs.get("units", "")

    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.2, 2.9)
        axes, time = add_axes(figure, 0.8, 0.45, 4.25, 2.15), table["time"]
        outer = axes.fill_between(time, table["q025"], table["q975"], color=pale(), linewidth=0)
        inner = axes.fill_between(time, table["q25"], table["q75"], color=light(), linewidth=0)
        (median,) = axes.plot(time, table["median"], color=colour(0), linewidth=1.3)
        (mean,) = axes.plot(time, table["mean"], "--", color=colour(1), linewidth=1, visible=several)
        time_axis(axes, time)
        axes.set_ylabel(labelled(name, unit))
        labels = "median", "mean", "middle 50 %", "middle 95 %"
        if several:
            axes.legend([median, mean, inner, outer], labels, loc="lower right", bbox_to_anchor=(1, 1), ncols=4)

    caption = "over the draws, at each time. No single draw need follow a line." if several else "over time."
    lines, band = (
        {"median" * several: table["median"]},
        ("middle 95 %", table["q025"], table["q975"]) if several else None,
    )
    summary = Lines(f"NAME {caption}", subject.ensemble.time, stem(name), unit, lines, band)
    return Plot(f"trajectories-{name}", f"{name} {caption}", draw, name, summary)
