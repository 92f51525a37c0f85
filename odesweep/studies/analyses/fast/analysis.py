"""eFAST indices of a study's outputs and trajectories."""

from concurrent.futures import Executor

import numpy as np

from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fast.settings import Settings
from odesweep.studies.analyses.fast.spectrum import Spectrum
from odesweep.studies.analyses.indices.estimator import Estimator, add_all, whole_units
from odesweep.studies.reporting.findings import Findings
from odesweep.studies.reporting.subject import Subject

NOTICEABLE = 0.02


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    design, names, findings = subject.study.design, list(subject.varied), Findings("eFAST indices")
    samples, harmonics = design.samples, design.harmonics
    assert samples and harmonics
    findings.text.append(
        "S1 is the share of an output's variance that a parameter causes alone, and ST is the share including all "
        f"its interactions. The design has {design.repeats} repeats of {len(names)} curves with {samples:,} model "
        "runs each. The intervals allow for the variation between repeats, and for the variance at higher harmonics "
        "than those used."
    )
    if (rows := whole_units(subject, samples * len(names), "repeats", findings)) is None:
        return findings

    curves = np.reshape(
        [subject.good(column, rows) for column in subject.varied.values()],
        (len(names), -1, len(names), samples),
    )
    spectrum = Spectrum(np.einsum("prps->rps", curves), harmonics, settings.confidence)

    def bias(name: str, y: Floats) -> str:
        missed = spectrum.missed(y)
        if not (which := [each for each, share in zip(names, missed, strict=True) if share > NOTICEABLE]):
            return ""
        return (
            f"eFAST underestimates S1 of {listing(which)} for {name}, by {missed.max():.2g} or more: that share of "
            f"the variance lies beyond {harmonics} harmonics, as happens with a long tail or a threshold. More "
            'repeats will not help. Raise harmonics, or use method = "sobol".'
        )

    labels = {"ST": "ST, total", "S1": "S1, alone"}
    estimator = Estimator(
        "fast", names, labels, samples * len(names), spectrum.indices, bias=bias, sizes=lambda n: list(range(2, n))[-8:]
    )
    add_all(subject, settings, estimator, rows, pool, findings)
    return findings
