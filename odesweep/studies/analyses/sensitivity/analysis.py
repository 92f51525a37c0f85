"""Normalized sensitivity of a study's outputs: at the baseline, across the draws, and over time."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd

from odesweep.engine.compute.gradient import Differentiator
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.sensitivity import figures
from odesweep.studies.analyses.sensitivity.settings import Settings, subjects
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import spread
from odesweep.studies.reporting.subject import Subject

# A smaller index has no sign, and two that differ by a smaller share have the same rank.
ZERO, TIE = 1e-9, 1e-5


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Normalized sensitivity")
    outputs, trajectories, inputs = subjects(plan, settings)
    findings.text.append(
        "The index (p / y) dy/dp is the change in y, in per cent, for a small change of one per cent in p. It is 0 "
        "where p is 0, and undefined where y is 0. The baseline has the model's values, and those in [set]."
    )
    findings.text[-1] += " Tuned parameters are adjusted with each change, so that their targets still hold." * bool(
        plan.tuned
    )
    if plan.varied and outputs:
        findings.text[-1] += (
            " The last two columns give the share of draws in which the index has the same sign, and the same rank "
            "by absolute size, as at the baseline."
        )
    tables: dict[str, list[pd.DataFrame]] = {"sensitivity": [], "sensitivity-draws": [], "sensitivity-time": []}
    for name in outputs:
        subject.progress("Compiling derivatives", 0, 0)
        derivative = Differentiator.of_output(plan.setup, inputs, plan.file.outputs, name, plan.place / "outputs")
        _output(subject, settings, name, inputs, derivative, findings, tables)
    for name in trajectories:
        assert plan.file.time
        subject.progress("Compiling derivatives", 0, 0)
        grid = plan.file.time.grid()
        derivative = Differentiator.of_trajectory(plan.setup, inputs, plan.model.system.names[name], grid, plan.place)
        result = derivative.solve(subject.baseline, 1, 1)
        findings.warnings += [f"At the baseline, {text}" for text in result.doubts(name, grid > grid[0])]
        indices = result.normalized()[:, 0]
        columns = {"time": np.repeat(grid, len(inputs)), "parameter": inputs * len(grid)}
        numbers = {"derivative": result.gradient[:, 0].T.ravel(), "index": indices.T.ravel()}
        tables["sensitivity-time"].append(pd.DataFrame({"trajectory": name, **columns, **numbers}))
        drawn = np.where(abs(result.value[0]) >= result.resolved, indices, np.nan)
        if np.isfinite(drawn).any():
            findings.items.append(figures.over_time(name, inputs, grid, drawn))
    findings.csv = {name: pd.concat(parts) for name, parts in tables.items() if parts}
    findings.complete = bool(findings.items)
    return findings


def _output(
    subject: Subject,
    settings: Settings,
    name: str,
    inputs: list[str],
    derivative: Differentiator,
    findings: Findings,
    tables: dict[str, list[pd.DataFrame]],
) -> None:
    base = derivative.solve(subject.baseline, 1, 1)
    findings.warnings += [f"At the baseline, {text}" for text in base.doubts(name)]
    index = base.normalized()[:, 0]
    table = pd.DataFrame(
        {"output": name, "parameter": inputs, "value": base.at[:, 0], "derivative": base.gradient[:, 0], "index": index}
    )
    if subject.plan.varied:
        values, draws = subject.values(settings)
        result = derivative.solve(
            values, draws, subject.threads, lambda done: subject.progress(f"Gradient of {name}", done, draws)
        )
        findings.warnings += [f"Across the draws, {text}" for text in result.doubts(name)]
        indices = result.normalized()
        tables["sensitivity-draws"].append(
            subject.per_draw(settings, dict(zip(inputs, indices, strict=True)), output=name)
        )
        if (good := ~np.isnan(indices).any(0)).any():
            indices = indices[:, good]
            agreement = {"sign_holds": (_signs(indices) == _signs(index[:, None])).mean(1)}
            agreement["rank_holds"] = (_ranks(indices) == _ranks(index[:, None])).mean(1)
            shares = {key: np.where(np.isnan(index), np.nan, share) for key, share in agreement.items()}
            table = table.assign(draws=good.sum()).join(pd.DataFrame(map(spread, indices))).assign(**shares)
    tables["sensitivity"].append(table)
    across = "median" in table
    if np.isnan(index).all() and not across:
        return
    ranked = table.iloc[
        np.argsort(-abs(table["median"] if np.isnan(index).all() else table["index"]).round(9), kind="stable")
    ]
    header = ("parameter", "baseline", "index", *(("middle 95 % of draws", "same sign", "same rank") if across else ()))
    rows = [
        (row["parameter"], f"{row['value']:.6g}", figures.signed(row["index"], 4), *(_across(row) if across else ()))
        for _, row in ranked.iterrows()
    ]
    title = f"Sensitivity of {name}" + (
        f", which is {base.value[0]:.6g} at the baseline" * bool(np.isfinite(base.value[0]))
    )
    findings.items.append(Table(title, header, rows, numeric=range(1, len(header)), headline=True, of=name))
    if strongest := listing(
        f"{x} ({figures.signed(y, 2)})" for x, y in ranked[["parameter", "index"]].to_numpy()[:3] if abs(y) > ZERO
    ):
        findings.main.append(f"At the baseline values, {name} has its largest indices for {strongest}.")
    findings.items += [figures.bars(name, ranked)] * bool(np.isfinite(index).any())
    findings.items += [figures.boxes(name, ranked)] if across else []


def _across(row: pd.Series) -> tuple[str, ...]:
    shares = ("" if np.isnan(row[key]) else f"{100 * row[key]:.1f} %" for key in ("sign_holds", "rank_holds"))
    return f"{figures.signed(row['q025'], 3)} to {figures.signed(row['q975'], 3)}", *shares


def _signs(indices: Floats) -> Floats:
    return np.sign(indices) * (abs(indices) > ZERO)


def _ranks(indices: Floats) -> Floats:
    """How many are clearly larger."""
    sizes = abs(indices)
    if len(sizes) < sizes.shape[1] and len(sizes) < 64:
        return np.array([(sizes > size * (1 + TIE) + ZERO).sum(0) for size in sizes])
    known = (~np.isnan(sizes)).sum(0)
    found = [np.searchsorted(np.sort(column), column * (1 + TIE) + ZERO, "right") for column in sizes.T]
    return np.maximum(known - np.transpose(found), 0)
