"""Each output as a map over a grid of two parameters, with the contour of R0 = 1."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from odesweep.engine.compute.presolved_inputs import AVERAGED_R0, R0, Presolved
from odesweep.errors import InputError, shortened
from odesweep.kernels.arrays import Floats
from odesweep.kernels.symbolic.graph import Node
from odesweep.studies.analyses.map.settings import Settings, mapped
from odesweep.studies.reporting.drawing.axes import add_axes
from odesweep.studies.reporting.drawing.text import (
    labelled,
)
from odesweep.studies.reporting.findings import Findings, Plot, Surface, Table
from odesweep.studies.reporting.spreads import shown
from odesweep.studies.reporting.subject import Subject

LEVEL = 0.1
_LINES = {R0: ("$R_0 = 1$", "white"), AVERAGED_R0: ("averaged $R_0 = 1$", "#FF8A65")}


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, ensemble, findings = subject.plan, subject.ensemble, Findings("Maps")
    shape, names = tuple((plan.file.design.points or {}).values()), mapped(plan, settings)
    columns = {name: dataset[:] for name, dataset in subject.varied.items()}
    x, y = (each.reshape(shape) for each in columns.values())
    contours = {leaf: values.reshape(shape) for leaf, values in _thresholds(subject).items()}
    rows, parts = [], [pd.Series(values, name=name) for name, values in columns.items()]
    for name in names:
        parts.append(pd.Series(values := _selected(subject, ensemble.outputs[name][:]), name=name))
        if np.isfinite(values).any():
            findings.items.append(_figure(subject, name, x[:, 0], y[0], values.reshape(shape), contours))
            for word, i in ("least", np.nanargmin(values)), ("greatest", np.nanargmax(values)):
                rows.append((name, word, *(f"{each[i]:.6g}" for each in (values, *columns.values()))))
            findings.main.append(
                f"Over the grid, {name} runs from {shown(np.nanmin(values), 4)} to {shown(np.nanmax(values), 4)}."
            )
    findings.csv["map"] = pd.concat(parts, axis=1)
    if R0 in contours:
        findings.text.append(
            f"R0 is above 1 at {np.count_nonzero(contours[R0] > 1):,} of the grid's {x.size:,} points."
        )
    findings.items[:0] = [
        Table("Extremes on the grid", ("output", "extreme", "value", *columns), rows, (2, 3, 4), headline=True)
    ] * bool(rows)
    findings.complete = bool(rows)
    return findings


def _selected(subject: Subject, values: Floats) -> Floats:
    return values if subject.selected is None else np.where(subject.selected, values, np.nan)


def _thresholds(subject: Subject) -> dict[Node, Floats]:
    """R0 at each point, where the model has one, and the averaged R0 if that is an output."""
    plan, ensemble = subject.plan, subject.ensemble
    stored = {
        leaf: ensemble.outputs[name][:]
        for name, leaf in zip(plan.outputs, plan.draw_solver.problem.outputs, strict=True)
        if leaf in _LINES
    }
    if R0 in stored and ensemble.ok.all():
        return stored
    try:
        presolved = Presolved(plan.model.system, [R0], plan.given, plan.fixed, plan.year, plan.place)
    except InputError:
        return stored
    subject.progress("Finding the contour of R0", 0, 0)
    return stored | {R0: presolved.values(subject.inputs(np.arange(ensemble.draws)), ensemble.draws)[0][R0.name]}


def _figure(subject: Subject, name: str, x: Floats, y: Floats, values: Floats, contours: dict[Node, Floats]) -> Plot:
    def surface(axes: Axes) -> QuadMesh:
        colours = colormaps["viridis"].with_extremes(bad="#CCCCCC")
        for letter, (key, dataset) in zip("xy", subject.varied.items(), strict=True):
            scale = "log" if dataset.attrs["distribution"].startswith("log") else "linear"
            axes.set(
                **{
                    f"{letter}scale": scale,
                    f"{letter}label": labelled(key, dataset.attrs.get("units", ""), is_input=True),
                }
            )
        low, high = np.ma.masked_invalid(values).min(), np.ma.masked_invalid(values).max()
        # Colours must not make a pattern of the solver's error.
        margin = LEVEL * abs(high) * (high - low < 10 * subject.stepping.rtol * abs(high))
        cells = axes.pcolormesh(
            _edges(x, axes.get_xscale()),
            _edges(y, axes.get_yscale()),
            np.ma.masked_invalid(values.T),
            cmap=colours,
            vmin=low - margin,
            vmax=high + margin,
            rasterized=True,
        )
        for leaf, r0 in contours.items():
            if (r0 < 1).any() and (r0 > 1).any():
                (label, shade), edge = _LINES[leaf], [withStroke(linewidth=2.4, foreground="black")]
                axes.contour(x, y, r0.T, [1], colors=shade, linewidths=1.3).set_path_effects(list(edge))
                axes.plot([], [], color=shade, linewidth=1.3, path_effects=edge, label=label)
        return cells

    def draw(figure: Figure) -> None:
        figure.set_size_inches(4.9, 3.7)
        cells = surface(axes := add_axes(figure, 0.7, 0.45, 3.1, 2.9))
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
        bar = figure.colorbar(cells, add_axes(figure, 3.9, 0.45, 0.12, 2.9))
        bar.set_label(labelled(name, subject.ensemble.outputs[name].attrs.get("units", "")))

    return Plot(
        f"map-{name}",
        f"{shortened(name)} over the grid." + " Grey cells have no finite value." * (not np.isfinite(values).all()),
        draw,
        name,
        Surface("NAME over the grid. A white line is where R0 is 1.", surface),
    )


def _edges(centres: Floats, scale: str) -> Floats:
    middles = np.sqrt(centres[1:] * centres[:-1]) if scale == "log" else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], middles, centres[-1:]])
