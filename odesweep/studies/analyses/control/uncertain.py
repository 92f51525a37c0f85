"""Control over the draws: each draw's own optimum, as stored, and the one schedule that is best on average."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.compute.control import ControlProblem, Solution
from odesweep.engine.compute.diagnostics import reason
from odesweep.engine.model.schedule import time_column
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.control import figures
from odesweep.studies.analyses.control.economics import EFFICIENT, Frontier, frontier, winners
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import MOST_FIGURES, shown, spread
from odesweep.studies.reporting.subject import Subject


def judged(posed: ControlProblem, measures: Mapping[str, Floats], good: Any) -> tuple[Any, Frontier]:
    """The frontier of the `good` strategies, with those of fewer controls first, and their places among all."""
    sizes = np.array(list(map(len, posed.strategies.values())))[good]
    order = np.argsort(sizes, kind="stable")
    # The cost is flat at its least, so its parts are known only to about the root of its tolerance.
    precision = max(3 * posed.settings.tolerance**0.5, posed.stepping.rtol)
    return np.flatnonzero(good)[order], frontier(measures["spending"][order], measures["infections"][order], precision)


def add(subject: Subject, posed: ControlProblem, baseline: Solution, pool: Executor, findings: Findings) -> None:
    if not subject.ok.any():
        return
    shared = _shared(subject, posed, baseline, pool, findings) if posed.settings.shared_draws else {}
    bands = _each(subject, posed, pool, findings) if subject.ensemble.control else {}
    for i, name in list(enumerate(posed.strategies))[1 : 1 + MOST_FIGURES]:
        if name in shared or name in bands:
            own = posed.schedules(baseline.u[:, :, i, 0])
            findings.items.append(figures.over_draws(posed, name, own, shared.get(name), bands.get(name)))


def _each(subject: Subject, posed: ControlProblem, pool: Executor, findings: Findings) -> dict[str, pd.DataFrame]:
    stored, names = subject.ensemble.control, list(posed.strategies)
    keys = "cost", "spending", "infections", "finer"
    measures = {key: np.array([subject.good(each[key]) for each in stored.values()]) for key in keys}
    findings.warnings += [f"In the worst draw: {text}" for text in posed.doubts(measures.pop("finer"), np.empty(0))]
    order, result = judged(posed, measures, np.ones(len(names), bool))
    back, draws = np.argsort(order), measures["cost"].shape[1]
    least = order[winners(measures["cost"][order], 10 * max(posed.settings.tolerance, subject.stepping.rtol))]
    ratios = np.where(np.isnan(result.acer), np.inf, result.acer)
    shares = {
        "least_cost": np.bincount(least, minlength=len(names)) / draws,
        "least_acer": np.bincount(order[ratios.argmin(0)], minlength=len(names)) / draws,
        "efficient": (result.verdict == EFFICIENT).mean(1)[back],
    }
    findings.csv["control-wins"] = pd.DataFrame({"strategy": names, "draws": draws, **shares})
    measures["averted"] = result.averted[back]
    spreads = {(name, key): spread(rows[i]) for i, name in enumerate(names) for key, rows in measures.items()}
    findings.csv["control-draws"] = pd.DataFrame(
        [{"strategy": name, "quantity": key, "draws": draws, **each} for (name, key), each in spreads.items()]
    )
    rows = [
        (
            name,
            *(shown(spreads[name, "cost"][key]) for key in ("mean", "q025", "q975")),
            *(f"{100 * share[i]:.1f} %" for share in shares.values()),
        )
        for i, name in enumerate(names)
    ]
    header = "strategy", "mean cost", "2.5 %", "97.5 %", "lowest cost", "lowest ACER", "efficient"
    findings.items.append(Table("Each draw with its own optimum", header, rows, range(1, 7), headline=True))
    findings.text.append(
        f"Each of {draws:,} draws has its own optimum, and each percentage is the share of draws in which a strategy "
        "wins. Adding a control never raises the optimal cost, so a tie in cost goes to the strategy with the fewest "
        "controls."
    )
    bands = {}
    for name, controls in list(posed.strategies.items())[1:]:
        parts = (
            pd.DataFrame(subject.over_time(key, "Spread", spread, pool, stored[name][f"schedule-{key}"])).assign(
                strategy=name, control=key, time=subject.ensemble.time
            )
            for key in controls
        )
        bands[name] = pd.concat(parts).set_index(["strategy", "control", "time"]).reset_index()
    findings.csv["control-bands"] = pd.concat(bands.values())
    return bands


def _shared(
    subject: Subject, posed: ControlProblem, baseline: Solution, pool: Executor, findings: Findings
) -> dict[str, dict[str, Floats]]:
    ensemble, schedules, records = subject.ensemble, {}, []
    taken = np.flatnonzero(subject.ok)[: posed.settings.shared_draws]
    values = posed.inputs(subject.started(subject.inputs(taken), len(taken)))
    for i, name in list(enumerate(posed.strategies))[1:]:
        subject.progress("Finding shared schedules", i - 1, len(posed.strategies) - 1)
        optima = posed.shared(values, len(taken), name, pool.map)
        if code := optima.status[0]:
            findings.warnings.append(f"The shared schedule of {name} is NOT at its optimum: {reason(code)}")
            findings.complete = False
        prices, _ = posed.optimizer.priced(values, baseline.u[:, :, i], *posed.bounds([name], len(taken)), pool.map)
        own = ensemble.control[name]["cost"][: taken[-1] + 1][taken].mean() if ensemble.control else np.nan
        costs = {"shared": optima.cost[0], "baseline": prices[:2].sum(0).mean(), "own": own}
        records.append(
            {"strategy": name, "draws": len(taken), **costs, "residual": optima.residual[0], "converged": not code}
        )
        schedule = schedules[name] = posed.schedules(optima.u[..., 0])
        table = pd.DataFrame({time_column(schedule): posed.times, **schedule})
        findings.csv[f"control-shared-{figures.stem(name)}"] = table
    findings.csv["control-shared"] = pd.DataFrame(records)
    keys = "baseline", "shared", "own"
    rows = [
        (r["strategy"], *(shown(r[key]) for key in keys), "" if r["converged"] else "NOT converged") for r in records
    ]
    header = "strategy", "the baseline's schedule", "the shared schedule", "each draw's optimum", "note"
    findings.items.append(Table(f"Mean cost over {len(taken):,} draws", header, rows, range(1, 4), headline=True))
    findings.text.append(
        f"The shared schedule has the lowest mean cost over the first {len(taken):,} draws that succeeded. The "
        "further saving from using each draw's own optimum is the value of knowing the parameters (the expected "
        "value of perfect information)."
    )
    return schedules
