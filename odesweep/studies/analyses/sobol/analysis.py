"""Sobol indices by SALib's estimators (Saltelli et al., Comput. Phys. Commun. 181, 2010).

The intervals are by the delta method. They agree with SALib's bootstrap, which takes ten times as long as solving.
"""

from concurrent.futures import Executor
from itertools import combinations

import numpy as np
import pandas as pd
from SALib.analyze.sobol import first_order, second_order, total_order

from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices import monte_carlo
from odesweep.studies.analyses.indices.estimator import Estimator, Indices, add_all, gather, whole_units
from odesweep.studies.analyses.sobol.settings import Settings
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject

MOST_PAIRS_SHOWN = 15


class Sample:
    """One output's values, as SALib separates and scales them."""

    def __init__(self, y: Floats, count: int, runs: int, confidence: float) -> None:
        rows = np.ascontiguousarray(((y - y.mean()) / y.std()).reshape(-1, runs).T)
        self.a, self.b, self.ab, self.ba = rows[0], rows[-1], rows[1 : 1 + count], rows[1 + count : -1]
        mean = (self.a.mean() + self.b.mean()) / 2
        self._squares = ((self.a - mean) ** 2 + (self.b - mean) ** 2) / 2
        self._confidence, self._extreme = confidence, _extreme(rows.ravel())

    def reach(self, terms: Floats, extreme: Floats) -> Floats:
        """The half-width of the interval of the terms' mean over the variance.

        A term is `extreme` where two rare runs meet in one sample. A few such may be due, and none have come.
        """
        variance = self._squares.mean()
        seen = monte_carlo.reach(terms - terms.mean(-1, keepdims=True) / variance * self._squares, self._confidence)
        return np.hypot(seen, -np.log1p(-self._confidence) * extreme / len(self.a)) / variance

    def indices(self) -> Indices:
        a, b = self.a, self.b
        if not self._squares.any():  # a rare event that only the crossed rows met
            return dict.fromkeys(("S1", "ST"), (np.zeros(len(self.ab)), np.ones(len(self.ab))))
        changes = self.ab - a
        extremes = _extreme(changes)
        return {
            "S1": (
                np.array([first_order(a, ab, b) for ab in self.ab]),
                self.reach(b * changes, self._extreme * extremes),
            ),
            "ST": (np.array([total_order(a, ab, b) for ab in self.ab]), self.reach(changes**2 / 2, extremes**2 / 2)),
        }

    def pair(self, j: int, k: int) -> tuple[float, float]:
        a, b, ab = self.a, self.b, self.ab
        terms = self.ba[j] * ab[k] - a * b - b * (ab[j] + ab[k] - 2 * a)
        return float(second_order(a, ab[j], ab[k], self.ba[j], b)), float(
            self.reach(terms, _extreme(ab[j] - a) * _extreme(ab[k] - a))
        )


def _extreme(values: Floats) -> Floats:
    """The size of the values that make up their mean square."""
    squares = values * values
    return np.sqrt((squares * squares).mean(-1) / np.maximum(squares.mean(-1), np.finfo(float).tiny))


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    design, findings = subject.study.design, Findings("Sobol indices")
    factors, runs = list(design.factors(subject.study.varied)), design.runs_a_sample(subject.study.varied)
    findings.text.append(
        "S1 is the share of an output's variance that a parameter causes alone, and ST the share with all its "
        f"interactions. The design has {design.samples:,} samples of {runs} model runs each. The intervals treat the "
        "samples as random, so they are wider than a Sobol sequence needs."
    )
    if (rows := whole_units(subject, runs, "samples", findings)) is None:
        return findings

    def sample(y: Floats) -> Sample:
        return Sample(y, len(factors), runs, settings.confidence)

    estimator = Estimator("sobol", factors, {"ST": "ST, total", "S1": "S1, alone"}, runs, lambda y: sample(y).indices())
    for name in add_all(subject, settings, estimator, rows, pool, findings):
        if design.second_order and len(factors) > 1:
            own = sample(subject.good(subject.ensemble.outputs[name], rows))
            pairs = list(combinations(range(len(factors)), 2))
            value, reach = np.array(list(pool.map(own.pair, *zip(*pairs, strict=True)))).T
            table = pd.DataFrame([(factors[j], factors[k]) for j, k in pairs], columns=["parameter", "other"])
            table = table.assign(S2=value, S2_low=value - reach, S2_high=value + reach)
            gather(findings, "sobol-pairs", table, output=name)
            shown = [
                (f"{table['parameter'][i]} and {table['other'][i]}", f"{value[i]:z.3f} ± {reach[i]:.3f}")
                for i in np.argsort(-value, kind="stable")[:MOST_PAIRS_SHOWN]
            ]
            findings.items.append(Table(f"The strongest interactions for {name}", ("pair", "S2"), shown, (1,)))
    return findings
