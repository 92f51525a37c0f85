"""The spread of each output and trajectory, and how well the draws pin it down."""

from concurrent.futures import Executor
from functools import partial

import numpy as np
import pandas as pd

from odesweep.engine.columns.column import Column
from odesweep.engine.columns.sorting import ordered
from odesweep.studies.analyses.bands import figures
from odesweep.studies.analyses.bands.estimate import Statistic, statistics
from odesweep.studies.analyses.bands.settings import Settings, thresholds
from odesweep.studies.analyses.indices.monte_carlo import few_warning, ruled_by_few
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import drawn, shown, spread
from odesweep.studies.reporting.subject import Subject


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    ensemble, design, findings = subject.ensemble, subject.study.design, Findings("Bands")
    rows = subject.ok.copy()
    if design.method == "sobol":  # only the first and last row of each sample are independent
        rows.reshape(design.samples or 1, -1)[:, 1:-1] = False
    if not rows.any():
        return findings
    findings.text.append(
        f"The bands use {rows.sum():,} draws. The {100 * settings.confidence:g} % intervals show the Monte Carlo "
        "error, assuming independent draws. The true error is smaller for a Latin hypercube, and larger for a Markov "
        "chain."
    )
    if not ensemble.ok.all():
        findings.warnings.append(
            "[bands] leaves out the failed draws, so its probabilities hold only for the draws that succeeded."
        )
    limits, tables, lines = thresholds(subject.plan, settings), [], []

    def compute(name: str, values: Column) -> tuple[list[Statistic], dict[str, float]]:
        in_order, levels = ordered(values), sorted(set(settings.quantiles))
        return statistics(values, in_order, levels, limits.get(name, ()), settings.confidence), spread(values, in_order)

    for name, dataset in ensemble.outputs.items():
        found = compute(name, values := subject.column(dataset, rows))[0]
        findings.warnings += [few_warning(name, "the interval of its mean")] * ruled_by_few(values)
        tables.append(pd.DataFrame(found).assign(output=name).set_index("output"))
        for kind, level, *numbers in sorted(found, key=lambda each: each.statistic != "exceedance"):
            what = {"mean": "mean", "quantile": f"{100 * level:g} % quantile", "exceedance": f"P({name} > {level:g})"}
            findings.main += [f"{what[kind]} is {shown(numbers[0], 3)}."] * (kind == "exceedance")
            lines.append((name, what[kind], shown(numbers[0], 5), " to ".join(shown(x, 5) for x in numbers[1:])))
    if tables:
        findings.csv["bands"] = pd.concat(tables).reset_index()
        findings.items.append(
            Table("Bands", ("output", "statistic", "value", "Monte Carlo interval"), lines, (2, 3), True)
        )
    courses, wanted = [], drawn(ensemble.trajectories)
    for name in ensemble.trajectories:
        results, spreads = zip(
            *subject.columns_over_time(name, "Bands", partial(compute, name), pool, rows=rows), strict=True
        )
        subject.spreads[name] = list(spreads) if design.method != "sobol" else []
        table = pd.DataFrame([each for found in results for each in found])
        table = table.assign(trajectory=name, time=np.repeat(ensemble.time, len(results[0])))
        courses.append(table.set_index(["trajectory", "time"]).reset_index())
        findings.items += [figures.fan(subject, name, table)] if name in wanted else []
    if courses:
        findings.csv["bands-time"] = pd.concat(courses)
    return findings
