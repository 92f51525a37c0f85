"""The optimal controls of each strategy at the baseline, and how the strategies compare."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.compute.control import NOTHING, ControlProblem, Solution
from odesweep.engine.compute.diagnostics import reason
from odesweep.engine.machine.chunks import interruptibly
from odesweep.engine.model.schedule import time_column
from odesweep.kernels.status import Status
from odesweep.studies.analyses.control import figures, uncertain
from odesweep.studies.analyses.control.economics import VERDICTS
from odesweep.studies.analyses.control.settings import Settings
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import shown
from odesweep.studies.reporting.subject import Subject

# Beyond this many strategies, only the cheapest have a figure of their own.
MOST_STRATEGIES_DRAWN = 16


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Optimal control")
    posed = plan.control
    assert posed
    subject.progress("Finding optimal controls", 0, 0)
    solution = interruptibly(posed.solve, subject.started(subject.baseline), 1)
    findings.text += _posed(posed, settings)
    table = findings.csv["control"] = _compared(posed, solution)
    for name, code, residual in zip(table["strategy"], solution.status[:, 0], table["residual"], strict=True):
        left = f" Its residual is {residual:.2g}." * bool(code == Status.NOT_CONVERGED)
        findings.warnings += [f"Strategy {name} is NOT at its optimum: {reason(code)}{left}"] if code else []
    findings.complete = not solution.status.any()
    findings.main += _main(table)
    # With one strategy and no infections, as in dosing, there is nothing to rank.
    ranked = len(table) > 2 or settings.infections or settings.spending or posed.system.new
    findings.items += _tables(table)[: 2 if ranked else 1]
    findings.text = findings.text[: 2 if ranked else 1]
    if plan.file.outputs or plan.kept:
        findings.text.append(
            "The study's outputs and trajectories are computed without these controls. To apply them, give the study "
            "a schedule."
        )
    _courses(subject, posed, solution, table, findings)
    if len(table) > 2 and table["verdict"].any():
        findings.items.append(figures.plane(posed, table))
    if plan.varied:
        uncertain.add(subject, posed, solution, pool, findings)
    return findings


def _posed(posed: ControlProblem, settings: Settings) -> list[str]:
    terminal = "" if settings.terminal_cost is None else f", plus {settings.terminal_cost} at the end"
    method = "the forward-backward sweep with averaging" if settings.method == "sweep" else "projected L-BFGS"
    new = " + ".join(map(str, infection.new.values())) if (infection := posed.system.file.infection) else ""
    return [
        f"The cost is the integral of {settings.running_cost}{terminal}. The controls are constant on each of "
        f"{settings.intervals:,} intervals, and were found by {method}, with gradients from the adjoint equations. "
        "Each cost is computed by the error-controlled solver. The residual is the fraction of the cost that could "
        f"still be saved by minimising the Hamiltonian at each time. The strategy {NOTHING} has every control at its "
        "minimum.",
        "Infections are the integral of "
        f"{settings.infections or new or 'the running cost minus the control effort'}, and spending is the integral "
        f"of {settings.spending or 'the control effort'}. The average cost-effectiveness ratio (ACER) is the "
        "spending per infection averted. The incremental ratio (ICER) is the extra spending per extra infection "
        "averted, compared with the previous efficient strategy.",
    ]


def _main(table: pd.DataFrame) -> list[str]:
    good: Any = table[1:][table["converged"][1:]]
    if good.empty:
        return []
    best = good.loc[good["cost"].idxmin()]
    said = [
        f"Strategy {best['strategy']} has the lowest cost: {shown(best['cost'], 4)}, "
        f"against {shown(table['cost'][0], 4)} without control."
    ]
    if len(rated := good.dropna(subset="acer")) > 1:
        said.append(
            f"Strategy {rated.loc[rated['acer'].idxmin(), 'strategy']} spends least for each infection averted."
        )
    return said


def _compared(posed: ControlProblem, solution: Solution) -> pd.DataFrame:
    names, good = list(posed.strategies), solution.status[:, 0] == 0
    table = pd.DataFrame(
        {
            "strategy": names,
            "controls": ["+".join(posed.system.names.compact(each)) for each in posed.strategies.values()],
        }
    )
    table = table.assign(**{key: rows[:, 0] for key, rows in solution.measures.items()}, converged=good)
    table = table.assign(averted=np.nan, acer=np.nan, icer=np.nan, verdict="", against="")
    if good[0]:  # a strategy that is not at its optimum is not judged
        order, result = uncertain.judged(posed, {key: rows[good] for key, rows in solution.measures.items()}, good)
        others = [names[order[i]] if i >= 0 else "" for i in result.other[:, 0]]
        table.loc[order, ["averted", "acer", "icer"]] = np.hstack(result[:3])
        table.loc[order, "against"] = others
        table.loc[order, "verdict"] = [VERDICTS[i].format(x) for i, x in zip(result.verdict[:, 0], others, strict=True)]
    ranks = {"cost_rank": table["cost"][good], "averted_rank": -table["averted"][good]}
    table = table.assign(**{key: each.rank(method="min").astype("Int64") for key, each in ranks.items()})
    return table.astype({"iterations": int})


def _tables(table: pd.DataFrame) -> list[Table]:
    parts = ["disease", "effort", *["terminal"] * bool(table["terminal"].any())]
    costs = [
        (
            row["strategy"],
            row["controls"],
            *(shown(row[key]) for key in ("cost", *parts)),
            *(("", "") if row["strategy"] == NOTHING else (f"{row['residual']:.1g}", str(row["iterations"]))),
            "" if row["converged"] else "NOT converged",
        )
        for _, row in table.sort_values("cost", kind="stable").iterrows()
    ]
    ratios = [
        (row["strategy"], *(shown(row[key]) for key in ("spending", "averted", "acer", "icer")), row["verdict"])
        for _, row in table.dropna(subset="averted").sort_values("averted", kind="stable").iterrows()
    ]
    header = "strategy", "controls", "cost", *parts, "residual", "iterations", "note"
    tables = [
        Table("Strategies by cost", header, costs, range(2, len(header) - 1), headline=True),
        Table(
            "Cost-effectiveness",
            ("strategy", "spending", "averted", "ACER", "ICER", "verdict"),
            ratios,
            range(1, 5),
            True,
        ),
    ]
    return [each for each in tables if each.rows]


def _courses(
    subject: Subject, posed: ControlProblem, solution: Solution, table: pd.DataFrame, findings: Findings
) -> None:
    system, times, u = posed.system, posed.times, solution.u[..., 0]
    course, schedules, states, steps = posed.course(subject.started(subject.baseline), u), posed.schedules(u), [], []
    findings.warnings += posed.doubts(solution.measures["finer"], course.negative)
    drawn = set(table[1:].dropna(subset="cost").nsmallest(MOST_STRATEGIES_DRAWN, "cost").index)
    for i, (name, controls) in enumerate(posed.strategies.items()):
        for j, state in enumerate(system.rates):
            numbers = {"value": course.states[j, i], "adjoint": course.adjoints[j, i]}
            states.append(pd.DataFrame({"strategy": name, "state": state, "time": times, **numbers}))
        if not i:
            continue
        schedule = {key: rows[i] for key, rows in schedules.items()}
        findings.csv[f"control-schedule-{figures.stem(name)}"] = pd.DataFrame(
            {time_column(schedule): times, **schedule}
        )
        history = pd.DataFrame(solution.history[:, :, i, 0], columns=["cost", "residual"]).dropna(subset="cost")
        steps.append(history.reset_index(names="iteration").assign(strategy=name)[["strategy", "iteration", *history]])
        if i in drawn:
            own = {key: schedule[key] for key in controls}
            findings.items.append(figures.strategy(posed, table.iloc[i], own, course, i))
    findings.csv |= {"control-states": pd.concat(states), "control-iterations": pd.concat(steps)}
    if drawn:
        best = 1 + int(np.nanargmin(table["cost"][1:]))
        findings.items.append(figures.states(posed, table["strategy"][best], course, best))
        findings.items.append(figures.iterations(posed, findings.csv["control-iterations"]))
