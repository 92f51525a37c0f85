"""eFAST by SALib's estimator (Saltelli, Tarantola and Chan, Technometrics 41, 1999).

The intervals come from repeats with other phases, as in Marino et al. (J. Theor. Biol. 254, 2008). SALib warns
against its own, which are by bootstrap.
"""

from concurrent.futures import Executor

import numpy as np
from SALib.analyze.fast import compute_orders
from scipy.special import stdtrit

from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fast.settings import Settings
from odesweep.studies.analyses.indices.estimator import ROUNDING, Estimator, Indices, add_all, whole_units
from odesweep.studies.reporting.findings import Findings, Subject


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    design, names, findings = subject.study.design, list(subject.ensemble.parameters), Findings("eFAST indices")
    samples, harmonics = design.samples, design.harmonics
    assert samples and harmonics
    findings.text.append(
        "S1 is the share of an output's variance that a parameter causes alone, and ST the share with all its "
        f"interactions. The design has {design.repeats} repeats of {len(names)} curves with {samples:,} model runs "
        "each. The intervals show how the repeats differ, and not the bias of too few samples or harmonics."
    )
    if (rows := whole_units(subject, samples * len(names), "repeats", findings)) is None:
        return findings

    def orders(curve: Floats) -> tuple[float, float]:
        if np.ptp(curve) <= ROUNDING * abs(curve).max():
            return 0, 0
        return compute_orders(
            (curve - curve.mean()) / np.ptp(curve), samples, harmonics, (samples - 1) // (2 * harmonics)
        )

    def estimate(y: Floats) -> Indices:
        found = np.reshape(list(map(orders, y.reshape(-1, samples))), (-1, len(names), 2))
        reach = stdtrit(len(found) - 1, 0.5 + settings.confidence / 2) * found.std(0, ddof=1) / np.sqrt(len(found))
        return {key: (found.mean(0)[:, k], reach[:, k]) for k, key in enumerate(("S1", "ST"))}

    labels = {"ST": "ST, total", "S1": "S1, alone"}
    estimator = Estimator(
        "fast", names, labels, samples * len(names), estimate, biased=True, sizes=lambda n: list(range(2, n))[-8:]
    )
    add_all(subject, settings, estimator, rows, pool, findings)
    return findings
