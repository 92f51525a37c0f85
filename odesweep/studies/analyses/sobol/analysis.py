"""The Sobol indices of a study's outputs and trajectories, and of pairs of parameters."""

from concurrent.futures import Executor
from itertools import combinations

import numpy as np
import pandas as pd

from odesweep.engine.columns.column import Column
from odesweep.studies.analyses.indices.estimator import Estimator, add_all, gather, whole_units
from odesweep.studies.analyses.sobol.estimate import Sample
from odesweep.studies.analyses.sobol.settings import Settings
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject

MOST_PAIRS_SHOWN = 15


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    design, findings = subject.study.design, Findings("Sobol indices")
    factors, runs = list(design.factors(subject.study.varied)), design.runs_a_sample(subject.study.varied)
    findings.text.append(
        "S1 is the share of an output's variance that a parameter causes alone, and ST is the share including all "
        f"its interactions. The design has {design.samples:,} samples of {runs} model runs each. The intervals treat "
        "the samples as random, so they overstate the error of a Sobol sequence."
    )
    if (rows := whole_units(subject, runs, "samples", findings)) is None:
        return findings

    def sample(y: Column) -> Sample:
        return Sample(y, len(factors), runs, settings.confidence)

    estimator = Estimator(
        "sobol", factors, {"ST": "ST, total", "S1": "S1, alone"}, runs, lambda y: sample(y).indices(), bounded=True
    )
    for name in add_all(subject, settings, estimator, rows, pool, findings):
        if design.second_order and len(factors) > 1:
            own = sample(subject.column(subject.ensemble.outputs[name], rows, runs))
            pairs = list(combinations(range(len(factors)), 2))
            value, reach = np.hstack(list((map if subject.large else pool.map)(own.pairs, range(len(factors) - 1))))
            table = pd.DataFrame([(factors[j], factors[k]) for j, k in pairs], columns=["parameter", "other"])
            table = table.assign(S2=value, S2_low=value - reach, S2_high=value + reach)
            gather(findings, "sobol-pairs", table, output=name)
            shown = [
                (f"{table['parameter'][i]} and {table['other'][i]}", f"{value[i]:z.3f} ± {reach[i]:.3f}")
                for i in np.argsort(-value, kind="stable")[:MOST_PAIRS_SHOWN]
            ]
            findings.items.append(Table(f"The strongest interactions for {name}", ("pair", "S2"), shown, (1,)))
    return findings
