"""Morris's elementary effects by SALib (Morris, Technometrics 33, 1991; Campolongo et al., 2007)."""

from concurrent.futures import Executor

import numpy as np
from SALib.analyze import morris

from odesweep.engine.design.salib_designs import problem
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices.estimator import Estimator, Indices, add_all, whole_units
from odesweep.studies.analyses.morris.settings import Settings
from odesweep.studies.reporting.findings import Findings
from odesweep.studies.reporting.subject import Subject


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    design, names, findings = subject.study.design, subject.study.varied, Findings("Elementary effects")
    factors, runs = design.factors(names), design.runs_a_sample(names)
    findings.text.append(
        "An elementary effect is the change in an output when one parameter takes a step, divided by the size of "
        "that step in cumulative probability (0 to 1). mu_star is the mean absolute effect, mu the mean effect and "
        "sigma the standard deviation. A large sigma shows nonlinearity or interactions. The design has "
        f"{design.samples:,} trajectories of {runs} model runs each."
    )
    if (rows := whole_units(subject, runs, "trajectories", findings)) is None:
        return findings
    # SALib reads only which way each parameter moves, so the stored values serve as well as the probabilities.
    x = np.column_stack([subject.good(column, rows) for column in subject.varied.values()])
    alone = np.array([len(places) == 1 for places in factors.values()])

    def estimate(y: Floats) -> Indices:
        options = {"conf_level": settings.confidence, "num_levels": design.levels, "seed": design.seed}
        found = {
            key: np.array(each)
            for key, each in morris.analyze(problem(design, names), x[: len(y)], y, **options).items()
        }
        # The parameters of a group move in different directions, so its effects have no sign.
        signed: Indices = {key: (np.where(alone, found[key], np.nan), None) for key in ("mu", "sigma")}
        return {"mu_star": (found["mu_star"], found["mu_star_conf"]), **signed}

    estimator = Estimator(
        "morris", list(factors), {"mu_star": "mu_star", "sigma": "sigma"}, runs, estimate, shares=False, least=0
    )
    add_all(subject, settings, estimator, rows, pool, findings)
    return findings
