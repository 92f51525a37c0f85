"""PAWN by SALib, on draws that were made for anything (Pianosi and Wagener, Environ. Model. Softw. 108, 2018)."""

from concurrent.futures import Executor

import numpy as np
from SALib.analyze import pawn

from odesweep.engine.design.distributions import z_value
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices.estimator import Estimator, Indices, add_all, warn_if_correlated, whole_units
from odesweep.studies.analyses.pawn.settings import FEWEST_DRAWS, SLICES, Settings
from odesweep.studies.reporting.findings import Findings
from odesweep.studies.reporting.subject import Subject

# The median of Kolmogorov's distribution.
CHANCE = 0.8276


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    findings = Findings("PAWN indices")
    if (rows := whole_units(subject, 1, "rows", findings)) is None:
        return findings
    warn_if_correlated(subject, "PAWN", findings)
    rows[settings.count(subject.study) :] = False
    columns = {name: subject.good(column, rows) for name, column in subject.varied.items()}
    names = [name for name, column in columns.items() if np.ptp(column)]
    if len(names) < len(columns):
        findings.warnings.append(f"{listing(columns.keys() - names)} is constant, and has no PAWN index.")
    findings.text.append(
        "The index is how far the distribution of an output shifts when a parameter is restricted to one of ten "
        "slices, each with a tenth of its draws. The shift is the Kolmogorov-Smirnov distance, and the table gives "
        "its median and maximum over the slices. Chance alone gives a median of about "
        f"{CHANCE * np.sqrt((SLICES - 1) / max(1, rows.sum())):.3f}. The interval shows the sampling error of one "
        "slice's distance."
    )
    if not names or not rows.any():
        return findings
    random = np.random.default_rng(subject.plan.seed)
    x = np.column_stack([_untied(columns[name], random) for name in names])

    def estimate(y: Floats) -> Indices:
        found = pawn.analyze({"num_vars": len(names), "names": names}, x[: len(y)], y, SLICES)
        reach = np.full(len(names), z_value(settings.confidence) * np.sqrt((SLICES - 1) / len(y)) / 2)
        return {"median": (found["median"], reach), "maximum": (found["maximum"], None)}

    def sizes(draws: int) -> list[int]:
        return [draws >> k for k in range(4, 0, -1) if draws >> k >= FEWEST_DRAWS]

    labels = {"median": "median distance", "maximum": "largest"}
    estimator = Estimator("pawn", names, labels, 1, estimate, least=0, ranked=True, sizes=sizes)
    add_all(subject, settings, estimator, rows, pool, findings)
    return findings


def _untied(column: Floats, random: np.random.Generator) -> Floats:
    """Ranks, with ties in a random order. SALib's slices would leave out every draw that ties for the largest."""
    if len(np.unique(column)) == len(column):
        return column
    return np.lexsort((random.random(len(column)), column)).argsort().astype(float)
