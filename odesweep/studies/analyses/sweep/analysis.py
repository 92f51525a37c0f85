"""The outputs and trajectories as one input moves, with all others at the baseline."""

from collections.abc import Iterator
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from odesweep.engine.compute.diagnostics import troubles
from odesweep.kernels.arrays import Floats
from odesweep.kernels.solve.method_router import Solved
from odesweep.studies.analyses.sweep import figures
from odesweep.studies.analyses.sweep.settings import Settings, cases
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import drawn, shown
from odesweep.studies.reporting.subject import Subject


def _solved(subject: Subject, settings: Settings) -> Iterator[tuple[str, Floats, str, Solved]]:
    for name, swept, scenarios, solver, values in cases(subject.plan, settings, subject.baseline):
        subject.progress(f"Sweeping {name}", 0, 0)
        solved = solver.solve(values, len(swept), subject.plan.grid).solved
        yield from ((name, swept, scenario, solved[scenario]) for scenario in scenarios)


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Sweeps")
    findings.text.append("One input moves at a time. All others have the model's values, or those in [set].")
    outputs, courses, lines = [], [], dict[str, list[tuple[str, str, Floats, Floats]]]()
    findings.text[-1] += " Tuning is repeated at each point." * bool(plan.tuned)
    for name, swept, scenario, solved in _solved(subject, settings):
        labels = {"parameter": name, "scenario": scenario}
        messages = troubles(solved.status, solved.retries, solved.negative, plan.model.system, plan.stepping)
        findings.warnings += [f"Sweeping {name}{f' in {scenario}' * bool(plan.scenarios)}: {text}" for text in messages]
        findings.complete &= not solved.status.all()
        for key, row in zip(plan.solver.solvers[scenario].names, solved.outputs, strict=True):
            outputs.append(
                pd.DataFrame({"output": key, **labels, "value": swept, "result": row, "status": solved.status})
            )
        for key, rows in zip(plan.kept, solved.kept, strict=True):
            grid = {"value": np.repeat(swept, len(plan.grid)), "time": np.tile(plan.grid, len(swept))}
            courses.append(pd.DataFrame({"trajectory": key, **labels, **grid, "result": rows.ravel()}))
            lines.setdefault(key, []).append((name, scenario, swept, rows))
    if outputs:
        table = findings.csv["sweep"] = pd.concat(outputs)
        ends = [
            (
                *map(str, labels),
                *(f"{shown(x.iloc[0])} to {shown(x.iloc[-1])}" for x in (part["value"], part["result"])),
            )
            for labels, part in table.groupby(["output", "parameter", "scenario"], sort=False)
        ]
        findings.items.append(
            Table("Sweeps", ("output", "input", "scenario", "input range", "output at each end"), ends, (3, 4), True)
        )
        findings.main += [
            f"As {x[1]} goes from {x[3]}, {x[0]} goes from {x[4]}{f' in {x[2]}' * bool(plan.scenarios)}."
            for x in ends
            if x[2] == ends[0][2]
        ]
        wanted = drawn(plan.outputs)
        findings.items += [
            figures.output(subject, str(x), part) for x, part in table.groupby("output", sort=False) if x in wanted
        ]
    if courses:
        findings.csv["sweep-time"] = pd.concat(courses)
        wanted = drawn(lines)
        findings.items += [figures.courses(subject, key, each) for key, each in lines.items() if key in wanted]
    return findings
