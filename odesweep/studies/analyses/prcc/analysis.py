"""PRCC of a stored ensemble: of its outputs, and of its trajectories over time."""

from collections import Counter
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from odesweep.engine.compute.solver_settings import RESOLVED
from odesweep.engine.reading.dimensions import condensed
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.prcc import figures
from odesweep.studies.analyses.prcc.estimate import COLUMNS, Estimate, Regression, fewest_draws, output_warnings
from odesweep.studies.analyses.prcc.ranks import is_constant
from odesweep.studies.analyses.prcc.settings import Settings, dummy_column, dummy_name
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject

# Below this share of explained rank variance, most of what drives an output is not in its PRCC.
POORLY_EXPLAINED = 0.3
# Differences within this many tolerances may be the solver's own error.
SOLVER_NOISE = 10
MANY_DRAWS = 0.02


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    ensemble = subject.ensemble
    findings = Findings("Partial rank correlation")
    dummy = dummy_name(ensemble.parameters) if settings.dummy else None
    names, draws = [*subject.varied, *([dummy] if dummy else [])], int(subject.ok.sum())
    if draws < fewest_draws(len(names)):
        left = "succeeded" if subject.selected is None else "are selected"
        findings.warnings.append(f"No PRCC: {draws:,} draws {left}, and it needs {fewest_draws(len(names))}.")
        findings.complete = False
        return findings

    def column(name: str) -> Floats:
        seed = subject.study.design.seed
        return subject.good(dummy_column(seed, ensemble.draws) if name == dummy else ensemble.parameters[name])

    regression = Regression(names, column, draws, pool)
    findings.warnings += regression.warnings()
    if failed := int(np.count_nonzero(~ensemble.ok)):
        findings.warnings.append(
            f"PRCC leaves out the {failed:,} failed draws, so it describes only the other {draws:,}."
        )
    findings.text.append(
        "PRCC runs from −1 to 1. It measures how steadily an output rises or falls with one parameter once the "
        f"others are accounted for, and not by how much. It uses {draws:,} draws, with {regression.freedom:,} "
        f"degrees of freedom and {100 * settings.confidence:g} % confidence intervals."
        + (f" The parameter {dummy} enters no equation: it shows what chance alone gives." if dummy else "")
        + f" It leaves out what is tuned, since {listing(condensed(subject.plan.tuned))} follows from the others."
        * bool(subject.plan.tuned)
    )
    tables = {}
    estimates = pool.map(lambda name: regression.estimate(subject.good(ensemble.outputs[name])), ensemble.outputs)
    for name, estimate in zip(ensemble.outputs, list(estimates), strict=True):
        tables[name] = pd.DataFrame(
            {"output": name, "parameter": names, **regression.statistics(estimate, settings.confidence)}
        )
        _present(subject, name, estimate, tables[name], settings, findings)
    if tables:
        findings.csv["prcc"] = pd.concat(tables.values())
    if ensemble.trajectories:
        parts = [_over_time(subject, name, regression, settings, pool, findings) for name in ensemble.trajectories]
        findings.csv["prcc-time"] = pd.concat(parts)
    return findings


def _present(
    subject: Subject, name: str, estimate: Estimate, table: pd.DataFrame, settings: Settings, findings: Findings
) -> None:
    values = subject.good(subject.ensemble.outputs[name])
    findings.warnings += output_warnings(name, estimate, len(table))
    if estimate.constant:
        return
    if subject.solved(name) and (doubt := _unresolved(subject, values)):
        findings.warnings.append(f"{name} {doubt}")
    elif estimate.explained < POORLY_EXPLAINED and not estimate.not_monotonic:
        findings.warnings.append(
            f"Monotonic effects explain only {100 * estimate.explained:.0f} % of the variance in the ranks of "
            f"{name}. PRCC does not see the rest: interactions, turns and ties."
        )
    ranked = table.dropna().sort_values("prcc", key=abs, ascending=False, kind="stable")
    if ranked.empty:
        return
    rows = [
        (
            row["parameter"],
            f"{row['prcc']:+.3f}",
            f"{row['low']:+.3f} to {row['high']:+.3f}",
            "< 1e-300" if row["p_value"] < 1e-300 else f"{row['p_value']:.2g}",
            "not monotonic" if row["parameter"] in estimate.not_monotonic else "",
        )
        for _, row in ranked.iterrows()
    ]
    header = ("parameter", "PRCC", f"{100 * settings.confidence:g} % interval", "p-value", "")
    findings.items.append(Table(f"PRCC of {name}", header, rows, numeric=(1, 2, 3), headline=True, of=name))
    findings.items.append(figures.tornado(name, ranked, estimate.not_monotonic, settings.confidence))
    stored = [parameter for parameter in ranked["parameter"] if parameter in subject.plan.varied]
    finite = values[np.isfinite(values)]
    if stored and len(finite) and not is_constant(finite):
        findings.items.append(figures.scatter(subject, name, values, stored, ranked, estimate.not_monotonic))


def _unresolved(subject: Subject, values: Floats, spacing: float = 0.0) -> str:
    """Why the values' ranks may be those of the solver's error, or nothing if they are not."""
    stepping, size = subject.stepping, np.abs(values)
    faint = np.count_nonzero((size > 0) & (size < RESOLVED * stepping.atol)) / len(values)
    if faint > MANY_DRAWS:
        return f"is too near 0 in {100 * faint:.0f} % of draws, where its PRCC ranks the solver's error. Lower atol."
    if size.max() < np.inf and np.ptp(values) < SOLVER_NOISE * (stepping.atol + stepping.rtol * size.max()):
        return "varies so little that its PRCC may only rank the solver's error. Lower the tolerance to see."
    if spacing and np.ptp(values) < SOLVER_NOISE * spacing * size.max():
        return 'varies too little for float32 to rank it. Use precision = "float64".'
    return ""


def _over_time(
    subject: Subject, name: str, regression: Regression, settings: Settings, pool: Executor, findings: Findings
) -> pd.DataFrame:
    times, spacing = subject.ensemble.time, float(np.finfo(subject.ensemble.trajectories[name].dtype).eps)

    def at_one_time(values: Floats) -> tuple[Estimate, str]:
        estimate = regression.estimate(values)
        return estimate, "" if estimate.constant else _unresolved(subject, values, spacing)

    estimates, doubts = zip(*subject.over_time(name, "PRCC", at_one_time, pool), strict=True)
    prcc = np.array([estimate.prcc for estimate in estimates])

    # At the start a trajectory is constant, or its own initial value, as a matter of course.
    if undefined := sum(each.constant or bool(each.determined_by) for each in estimates[1:]):
        findings.warnings.append(
            f"At {undefined} of {len(times)} times {name} is constant or perfectly correlated with a parameter, "
            "so some of its PRCC is undefined there."
        )
    noisy = np.flatnonzero([bool(doubt) for doubt in doubts[1:]]) + 1
    if len(noisy):
        findings.warnings.append(
            f"At {len(noisy)} of {len(times)} times {name} is not resolved, and the figure leaves them out. "
            f"At time {times[noisy[-1]]:g} it {doubts[noisy[-1]]}"
        )
    resolved = [estimate for estimate, doubt in zip(estimates, doubts, strict=True) if not doubt]
    turns = Counter(parameter for estimate in resolved for parameter in estimate.not_monotonic)
    drawn = prcc.copy()
    drawn[noisy] = np.nan
    if turns:
        where = listing(f"{parameter} (at {count} of {len(times)} times)" for parameter, count in turns.most_common())
        findings.warnings.append(f"{name} is not monotonic in {where}, so PRCC understates the effect there.")
    if np.isfinite(drawn).any():
        chance = float(np.tanh(regression.reach(settings.confidence)))
        findings.items.append(figures.over_time(subject, name, regression.names, drawn, chance))
    index = {"time": np.repeat(times, len(regression.names)), "parameter": regression.names * len(times)}
    rows = [regression.statistics(estimate, settings.confidence) for estimate in estimates]
    return pd.DataFrame(
        {"trajectory": name, **index, **{key: np.hstack([row[key] for row in rows]) for key in COLUMNS}}
    )
