"""Solves some of a study's draws again, by another method and far more exactly, and compares."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from odesweep.engine.columns.column import rows_of
from odesweep.engine.compute.accuracy import NOTICEABLE, TIGHTEST, Rows, by, errors, reference
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.machine.chunks import gathered, interruptibly
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.solve.launch import Stepping
from odesweep.studies.analyses.accuracy.settings import Settings
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject

# The sample is so many runs of neighbouring draws, since a stored trajectory is read in tiles of many draws.
RUNS = 8
CHUNK = 64
# A search for a cycle already solves more tightly than its tolerance.
TIGHTER_FOR_CYCLES = 0.01


class Measured(NamedTuple):
    kind: str
    name: str
    scenario: str
    draws: int
    median_error: float  # relative
    largest_error: float
    largest_absolute_error: float
    worst_draw: int
    draws_off: int  # with a noticeable error


def analyse(subject: Subject, settings: Settings) -> Findings:
    plan, findings = subject.plan, Findings("Accuracy")
    count = settings.count(int(subject.ok.sum()))
    solves = any(solver.solves for solver in plan.solver.solvers.values())
    if not count or not (solves or (plan.year and plan.draw_solver.presolved.leaves)):
        return findings
    subject.progress("Measuring the solver's error", 0, 0)
    rows, stepping = _sample(subject, count), reference(plan.stepping, plan.draw_solver.first_method)
    measured: list[Measured] = []
    for scenario, (outputs, kept, status) in _solved_again(subject, stepping, rows).items():
        findings.warnings += [
            f"The accuracy check is incomplete. When solved again, {text}" for text in failures(status)
        ]
        if (good := status == 0).any():
            measured += _compared(subject, scenario, rows[good], outputs[:, good], kept[..., good])
    findings.text.append(
        f"{len(rows):,} draws, including those with the extreme values of each output, were solved again with rtol = "
        f"{stepping.rtol:g} and no atol, and by another method unless they are stiff. The error of an output is "
        "relative to its value. The error of a trajectory is relative to its largest value."
    )
    if measured:
        findings.csv["accuracy"] = pd.DataFrame(measured)
        findings.items.append(_table(measured))
        largest = max(each.largest_error for each in measured)
        findings.main.append(f"The solver's largest relative error in the checked draws is {largest:.1g}.")
        findings.warnings += _warnings(measured, plan.stepping)
    return findings


def _sample(subject: Subject, count: int) -> Rows:
    ensemble = subject.ensemble
    turn = np.arange(count)
    picks = [turn + (turn * RUNS // count) * (np.count_nonzero(subject.ok) - count) // (RUNS - 1)]
    every: list[Any] = [ensemble, *ensemble.scenarios.values()]
    for stored, solver in zip(every, subject.plan.solver.solvers.values(), strict=True):
        for column in (subject.column(stored.outputs[name]) for name in solver.names):
            picks.append(np.array([column.where_largest(each) for each in (np.negative, np.positive, _if_finite)]))
    return rows_of(subject.ok, np.unique(np.concatenate(picks)))


def _if_finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, -np.inf)


def _solved_again(subject: Subject, stepping: Stepping, rows: Rows) -> dict[str, list[Any]]:
    """By scenario: the outputs, the kept values and the status. Draws are the last axis. Tuned values are kept."""
    plain = subject.plan.setting.plain
    if year := plain.year:
        rtol = max(TIGHTER_FOR_CYCLES * year.stepping.rtol, TIGHTEST)
        year = year._replace(stepping=replace(year.stepping, rtol=rtol, atol=0.0, dt=None, method=None))
    again = subject.plan.solver.with_setup(replace(plain, stepping=stepping, year=year))
    interruptibly(lambda: [solver.kernel for solver in again.solvers.values()])

    def solve(some: Values, count: int) -> list[Any]:
        results = again.solve(some, count, subject.plan.grid).solved.values()
        return [x for solved in results for x in (solved.outputs, solved.kept.swapaxes(1, 2), solved.status)]

    values = {**subject.plan.fixed, **{name: column[rows] for name, column in subject.ensemble.parameters.items()}}
    arrays = gathered(solve, values, len(rows), CHUNK, subject.threads, cancel=again.cancel)
    return {scenario: arrays[3 * i : 3 * i + 3] for i, scenario in enumerate(again.solvers)}


def _compared(subject: Subject, scenario: str, rows: Rows, outputs: Floats, kept: Floats) -> Iterator[Measured]:
    stored: Any = subject.ensemble.scenarios.get(scenario, subject.ensemble)
    names = subject.plan.solver.solvers[scenario].names
    pairs = [("output", name, stored.outputs[name], true) for name, true in zip(names, outputs, strict=True)]
    pairs += [
        ("trajectory", name, stored.trajectories[name], true.T)
        for name, true in zip(subject.plan.kept, kept, strict=True)
    ]
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    for kind, name, dataset, true in pairs:
        absolute, relative = errors(np.concatenate([dataset[run[0] : run[-1] + 1] for run in runs]), true)
        sizes = float(np.median(relative)), relative.max(), absolute.max()
        yield Measured(
            kind, name, scenario, len(rows), *sizes, rows[relative.argmax()], int(np.sum(relative > NOTICEABLE))
        )


def _label(each: Measured) -> str:
    return each.name + " over time" * (each.kind == "trajectory") + f" in {each.scenario}" * (each.scenario != BASELINE)


def _table(measured: list[Measured]) -> Table:
    rows = [(_label(x), f"{x.median_error:.1e}", f"{x.largest_error:.1e}", str(x.worst_draw)) for x in measured]
    return Table("The solver's relative error", ("result", "median", "largest", "worst draw"), rows, (1, 2, 3))


def _warnings(measured: list[Measured], stepping: Stepping) -> list[str]:
    if not (off := sorted((each for each in measured if each.draws_off), key=lambda each: -each.largest_error)):
        return []
    worst = off[0]
    if stepping.atol:
        remedy = f"Remove atol = {stepping.atol:g}, since states below it are not resolved, or lower rtol."
    elif stepping.rtol > TIGHTEST:
        remedy = (
            f"Set rtol = {max(stepping.rtol / 100, TIGHTEST):.0e} in [solver]. If the error remains, the result is "
            "not well defined, like the time of a peak on a plateau."
        )
    else:
        remedy = "The tolerance is already the tightest allowed, so the result is too sensitive to compute."
    return [
        f"The solver's error could change the results for {listing(map(_label, off))}. {_label(worst)} is off "
        f"{by(worst.largest_error)}, and by over {100 * NOTICEABLE:g} % in {worst.draws_off} of the {worst.draws} "
        f"draws that were solved again. {remedy}"
    ]
