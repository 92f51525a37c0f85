"""PRCC of a stored ensemble: of its outputs, and of its trajectories over time."""

from collections import Counter
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.columns.column import Column
from odesweep.engine.columns.ranks import is_constant
from odesweep.engine.compute.solver_settings import RESOLVED
from odesweep.engine.reading.dimensions import condensed
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices.figures import convergence
from odesweep.studies.analyses.prcc import figures
from odesweep.studies.analyses.prcc.estimate import COLUMNS, Estimate, Regression, fewest_draws, output_warnings
from odesweep.studies.analyses.prcc.parameters import regression_of
from odesweep.studies.analyses.prcc.settings import Settings, dummy_name
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject

# Below this share of explained rank variance, most of what drives an output is not in its PRCC.
POORLY_EXPLAINED = 0.3
# Differences within this many tolerances may be the solver's own error.
SOLVER_NOISE = 10
MANY_DRAWS = 0.02
# The parts of its first draws, and the earlier sizes, at which an extended ensemble is looked at.
HALVINGS, MOST_SIZES = 3, 8
MOST_DRAWN = 2**17  # of an ensemble that is read in blocks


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

    subject.progress("Ranking the parameters", 0, 0)
    regression = regression_of(subject, names, subject.ok, pool)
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
        + f" Tuned parameters ({listing(condensed(subject.plan.tuned))}) are left out, since the others determine them."
        * bool(subject.plan.tuned)
    )
    tables = {}
    for name, estimate in _estimates(subject, regression, subject.ok, pool).items():
        tables[name] = pd.DataFrame(
            {"output": name, "parameter": names, **regression.statistics(estimate, settings.confidence)}
        )
        _present(subject, name, estimate, tables[name], settings, findings)
    if tables:
        findings.csv["prcc"] = pd.concat(tables.values())
    if tables and subject.study.design.grown_from:
        _settling(subject, names, findings.csv["prcc"].assign(draws=draws), settings, pool, findings)
    if ensemble.trajectories:
        parts = [_over_time(subject, name, regression, settings, pool, findings) for name in ensemble.trajectories]
        findings.csv["prcc-time"] = pd.concat(parts)
    return findings


def _estimates(subject: Subject, regression: Regression, rows: Any, pool: Executor) -> dict[str, Estimate]:
    outputs, each = subject.ensemble.outputs, map if subject.large else pool.map  # a large column has the threads
    return dict(
        zip(outputs, each(lambda x: regression.estimate(subject.column(x, rows)), outputs.values()), strict=True)
    )


def _settling(
    subject: Subject, names: list[str], last: pd.DataFrame, settings: Settings, pool: Executor, findings: Findings
) -> None:
    """PRCC at each size that an extended ensemble has had, and of parts of its first draws."""
    earlier, tables = subject.study.design.grown_from or [], []
    for size in [earlier[0] >> k for k in range(HALVINGS, 0, -1)] + earlier[-MOST_SIZES:]:
        subject.progress("PRCC of the earlier draws", 0, 0)
        (rows := subject.ok.copy())[size:] = False
        if (draws := int(np.count_nonzero(rows))) >= fewest_draws(len(names)):
            regression = regression_of(subject, names, rows, pool)
            tables += [
                pd.DataFrame(
                    {"output": name, "parameter": names, **regression.statistics(x, settings.confidence)}
                ).assign(draws=draws)
                for name, x in _estimates(subject, regression, rows, pool).items()
            ]
    table = pd.concat([*tables, last]).drop_duplicates(["output", "parameter", "draws"], keep="last")
    findings.csv["prcc-convergence"] = table = table[["output", "draws", "parameter", *COLUMNS]]
    for name, own in table.dropna(subset="prcc").groupby("output", sort=False):
        wide = own.pivot(index="draws", columns="parameter", values="prcc")
        if len(wide) > 1 and (moves := abs(wide.iloc[-1] - wide.iloc[-2]).dropna()).size:
            findings.text.append(
                f"From {wide.index[-2]:,} to {wide.index[-1]:,} draws, the PRCC of {name} moved by at most "
                f"{moves.max():.2g}, for {moves.idxmax()}."
            )
            strongest = list(abs(wide.iloc[-1]).sort_values(ascending=False, kind="stable").index)
            lines = own.rename(columns={"draws": "runs", "low": "prcc_low", "high": "prcc_high"})
            findings.items.append(convergence("prcc", str(name), lines, strongest, "prcc", "PRCC"))


def _present(
    subject: Subject, name: str, estimate: Estimate, table: pd.DataFrame, settings: Settings, findings: Findings
) -> None:
    column = subject.column(subject.ensemble.outputs[name])
    findings.warnings += output_warnings(name, estimate, len(table))
    if estimate.constant:
        return
    if subject.solved(name) and (doubt := _unresolved(subject, column)):
        findings.warnings.append(f"{name} {doubt}")
    elif estimate.explained < POORLY_EXPLAINED and not estimate.not_monotonic:
        findings.warnings.append(
            f"Monotonic effects explain only {100 * estimate.explained:.0f} % of the variance in the ranks of "
            f"{name}. PRCC misses the rest: interactions, non-monotonic effects and ties."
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
    clear = ranked[((ranked["low"] > 0) | (ranked["high"] < 0)) & ranked["parameter"].isin(subject.varied)].head(3)
    strongest = listing(f"{x} ({value:+.2f})" for x, value in zip(clear["parameter"], clear["prcc"], strict=True))
    findings.main.append(
        f"By PRCC, {name} depends most on {strongest}." if strongest else f"No PRCC of {name} differs clearly from 0."
    )
    header = ("parameter", "PRCC", f"{100 * settings.confidence:g} % interval", "p-value", "note")
    findings.items.append(Table(f"PRCC of {name}", header, rows, numeric=(1, 2, 3), headline=True, of=name))
    findings.items.append(figures.tornado(name, ranked, estimate.not_monotonic, settings.confidence))
    stored = [parameter for parameter in ranked["parameter"] if parameter in subject.plan.varied]
    finite = (values := column.sample(MOST_DRAWN))[np.isfinite(values)]
    if stored and len(finite) and not is_constant(finite):
        findings.items.append(figures.scatter(subject, name, values, stored, ranked, estimate.not_monotonic))


def _faint(values: Floats, resolved: float) -> int:
    return int(np.count_nonzero((values != 0) & (abs(values) < resolved)))


def _unresolved(subject: Subject, values: Column, spacing: float = 0.0) -> str:
    """Why the values' ranks may be those of the solver's error, or nothing if they are not."""
    stepping, size, width = subject.stepping, values.size, values.high - values.low
    faint = values.sum(_faint, RESOLVED * stepping.atol) / len(values) if stepping.atol else 0
    if faint > MANY_DRAWS:
        return f"is too near 0 in {100 * faint:.0f} % of draws, where its PRCC ranks the solver's error. Lower atol."
    if size < np.inf and width < SOLVER_NOISE * (stepping.atol + stepping.rtol * size):
        return "varies so little that its PRCC may only rank the solver's error. Lower the tolerance to check."
    if spacing and width < SOLVER_NOISE * spacing * size:
        return 'varies too little for float32 to rank it. Use precision = "float64".'
    return ""


def _over_time(
    subject: Subject, name: str, regression: Regression, settings: Settings, pool: Executor, findings: Findings
) -> pd.DataFrame:
    times, spacing = subject.ensemble.time, float(np.finfo(subject.ensemble.trajectories[name].dtype).eps)

    def at_one_time(values: Column) -> tuple[Estimate, str]:
        estimate = regression.estimate(values)
        return estimate, "" if estimate.constant else _unresolved(subject, values, spacing)

    estimates, doubts = zip(*subject.columns_over_time(name, "PRCC", at_one_time, pool), strict=True)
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
            f"At {len(noisy)} of {len(times)} times {name} is not resolved, and the figure leaves those times out. "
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
