"""A parameter's threshold and the bifurcation there, at the baseline and across the draws, with the diagram."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from odesweep.engine.compute.infection import Infection
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.steady.continuation import Branch, branches
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.steady.small_matrices import growth
from odesweep.kernels.symbolic import graph
from odesweep.studies.analyses.threshold.api import as_table, not_found, thresholds
from odesweep.studies.analyses.threshold.figure import diagram
from odesweep.studies.analyses.threshold.settings import Settings, prepare
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import spread
from odesweep.studies.reporting.subject import Subject

GRID = 201
_MEANINGS = {
    "forward": "Endemic equilibria branch off where R0 > 1.",
    "backward": "Endemic equilibria branch off where R0 < 1, so bringing R0 below 1 may not end infection.",
    "degenerate": "The coefficient a is 0 or undefined, so it does not show on which side any endemic equilibria lie.",
}


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Threshold and bifurcation")
    name, bounds, infection, shown = prepare(plan, settings)
    findings.warnings += [text for text in infection.left_out if text not in plan.warnings]
    subject.progress("Following the equilibria", 0, 0)
    found, own = thresholds(infection, name, bounds, subject.baseline, 1, 1), subject.baseline[name]
    base, ends = as_table(found).iloc[0], _ends(bounds, found.value[0], own)
    record, rows = {"parameter": name, "baseline": own, **base}, [(f"{name} at the baseline", f"{own:.6g}")]
    if np.isnan(base["value"]):
        findings.warnings.append(f"At the baseline, no value of {name} was found at which R0 is 1.")
    else:
        rows += [("R0 is 1 at", f"{base['value']:.8g}"), ("bifurcation", base["bifurcation"])]
        rows += [(f"coefficient {key}", f"{base[key]:.6g}") for key in "ab" if not np.isnan(base[key])]
        findings.main.append(
            f"R0 is 1 at {name} = {base['value']:.4g}, where the bifurcation is {base['bifurcation']}."
        )
        findings.text.append(
            f"With the other values at the baseline, the bifurcation is {base['bifurcation']}. "
            f"{_MEANINGS[base['bifurcation']]} The coefficients a and b are from Castillo-Chavez and Song's centre "
            "manifold theorem."
        )

    point, leaf, model = infection.point(subject.baseline), graph.parameter(name), infection.equilibria
    with np.errstate(all="ignore"):
        curves = [
            _disease_free(infection, point, leaf, ends, base["value"]),
            *branches(model, point, leaf, ends, found),
        ]
    tables = [_table(infection, subject.baseline, name, shown, number, each) for number, each in enumerate(curves)]
    findings.csv["threshold-diagram"] = points = pd.concat(tables).dropna(subset="shown")
    for value, r0 in points.loc[points["fold"], ["value", "r0"]].to_numpy():
        rows.append(("fold", f"{value:.8g}" + ("" if np.isnan(r0) else f", where R0 is {r0:.6g}")))
    if not all(curve.whole for curve in curves):
        findings.warnings.append(
            "A branch of the bifurcation diagram could not be followed to its end. Narrow the range."
        )

    if plan.varied:
        subject.progress("Finding thresholds", 0, 0)
        table = as_table(thresholds(infection, name, bounds, *subject.values(settings), subject.threads))
        findings.warnings += not_found(table, name)
        findings.csv["threshold-draws"] = subject.per_draw(settings, {key: table[key] for key in table.columns})
        if len(table := table.dropna(subset="value")):
            counts = {kind: int((table["bifurcation"] == kind).sum()) for kind in _MEANINGS}
            record |= {"draws": len(table), **spread(table["value"].to_numpy()), **counts}
            rows.append((f"middle 95 % of {len(table):,} draws", f"{record['q025']:.4g} to {record['q975']:.4g}"))
            rows.append(
                (
                    "bifurcations in those draws",
                    ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count),
                )
            )
    findings.csv = {"threshold": pd.DataFrame([record]), **findings.csv}
    findings.items.append(Table(f"Threshold of {name}", (), rows, headline=True))
    if len(points):
        entries = plan.model.system.entries
        unit, label = (
            entries[name].unit,
            (settings.show or "All infected", getattr(entries.get(settings.show or ""), "unit", "")),
        )
        findings.items.append(diagram(points, name, unit, label, ends, base["value"], own))
    return findings


def _ends(bounds: tuple[float, float], threshold: float, own: float) -> tuple[float, float]:
    """The range that was given, or else one around the threshold, with the baseline if that is not far off."""
    if np.isfinite(bounds).all():
        return bounds
    centre = (own if np.isnan(threshold) else threshold) or 1.0
    multiples = [0.1, 2.0, *([0.9 * own / centre, 1.1 * own / centre] if 0.02 < own / centre < 5 else [])]
    low, high = sorted((centre * min(multiples), centre * max(multiples)))
    return low, high


def _disease_free(infection: Infection, point: Point, leaf: graph.Node, ends: tuple[float, float], at: float) -> Branch:
    grid: Floats = np.unique([*np.linspace(*ends, GRID), *([] if np.isnan(at) else [at])])
    y = infection.equilibria.solve(False, point | {leaf: grid}, len(grid))
    rates = growth(infection.equilibria.eigenvalues(point | {leaf: grid}, y))
    return Branch(grid, y, np.where(np.isclose(grid, at, 1e-9, 0), 0, rates), [], True)


def _table(
    infection: Infection, baseline: dict[str, float], name: str, shown: graph.Node, number: int, curve: Branch
) -> pd.DataFrame:
    values: Values = {**baseline, name: curve.values}
    count = len(curve.values)
    height = Field([shown]).values(infection.equilibria.field.at(infection.point(values), curve.y), count)[0]
    fixed = {
        "branch": number,
        "kind": "endemic" if number else "disease-free",
        "value": curve.values,
        "r0": infection.r0(values, count, 1)[0],
        "growth": curve.growth,
        "stable": curve.growth <= 0,
        "fold": np.isin(range(count), curve.folds),
        "shown": np.where(np.isnan(curve.growth), np.nan, height),
    }
    # A state may have one of those names.
    return pd.DataFrame(fixed | {f"state {key}": y for key, y in zip(infection.system.rates, curve.y, strict=True)})
