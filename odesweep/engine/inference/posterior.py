"""A study's posterior: its priors and likelihood as the sampler sees them, and the draws that its runs give."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.compute.draw_solver import Setup
from odesweep.engine.design.design import Design
from odesweep.engine.design.distributions import Distribution
from odesweep.engine.design.sampling import Sampler
from odesweep.engine.inference import smc
from odesweep.engine.inference.observations import observations
from odesweep.engine.inference.prediction import Prediction
from odesweep.engine.inference.schema import MOST_PARTICLES, PosteriorSettings
from odesweep.engine.machine.chunks import cut
from odesweep.engine.reading.document import Place
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic import graph

# Independent runs. Draw i comes from run i % RUNS.
RUNS = 4
FEWEST_DRAWS, FEWEST_PARTICLES, PARTICLES_A_PARAMETER, MOST_PARAMETERS = 8 * RUNS, 1000, 100, 100
VALUES_AT_ONCE = 2**20
_SPREADS = {"normal": "sd", "lognormal": "sd", "negative_binomial": "dispersion"}


class Sample(NamedTuple):
    columns: dict[str, Floats]
    facts: dict[str, Any]  # plain data about the runs, which the ensemble stores


class Posterior:
    """`names` are the varied inputs that the data can inform. The others keep their priors, and are not sampled."""

    def __init__(
        self,
        settings: PosteriorSettings,
        setup: Setup,
        priors: Mapping[str, Distribution],
        design: Design,
        sampler: Sampler,
        place: Place,
    ) -> None:
        from odesweep.engine.inference.likelihood import Likelihood  # SciPy is slow to import

        _check(settings, bool(priors), design, place)
        self.settings, self.setup, self.place = settings, setup, (place := place / "posterior")
        self._priors, self._design, self._sampler = priors, design, sampler
        self.data = data = observations(settings, setup.stepping.start, 0)
        if not data.weights.any():
            raise (place / "data").error("there is no value to learn from", "Give some.")
        self.prediction, self.likelihood = (
            Prediction(setup, settings, data, place),
            Likelihood(settings.families.values()),
        )
        reads = self.prediction.solver.presolved.reads
        self.names = [name for name in priors if graph.parameter(name) in reads or name in sampler.correlated]
        if not 0 < len(self.names) <= MOST_PARAMETERS:
            fault = f"the data depend on {len(self.names)} of the parameters in [vary], and need 1 to {MOST_PARAMETERS}"
            raise place.error(fault, "In [vary], give priors to that many parameters that affect the observed values.")
        self.particles = settings.particles or max(FEWEST_PARTICLES, PARTICLES_A_PARAMETER * len(self.names))
        self._constant = self.likelihood.constant(data.values, data.weights)

    def values(self, scores: Floats) -> dict[str, Floats]:
        """The parameters at these independent normal scores, which are by name and particle."""
        rows = dict(zip(self.names, scores, strict=True))
        rows |= self._sampler.correlate(rows)
        return {name: self._priors[name].at_scores(row) for name, row in rows.items()}

    def log_likelihood(self, scores: Floats, threads: int) -> tuple[Floats, Any]:
        """The chunks do not depend on the threads, so neither does the order of any sum."""
        values: Values = {**self.setup.fixed, **self.values(scores)}
        chunks = cut(scores.shape[1], max(8, VALUES_AT_ONCE // self.prediction.size))
        parts = [self._chunk(chosen(values, slice(x.start, x.stop)), len(x), threads) for x in chunks]
        return np.concatenate([logs for logs, _ in parts]), np.concatenate([status for _, status in parts])

    def _chunk(self, values: Values, lanes: int, threads: int) -> tuple[Floats, Any]:
        mean, spread, status = self.prediction.predict(values, lanes, threads)
        logs = -(self.likelihood.cost(self.data.values, self.data.weights, mean, spread) + self._constant) / 2
        status[(status == Status.OK) & ~(logs < np.inf)] = Status.NO_LIKELIHOOD
        return np.where(status == Status.OK, logs, -np.inf), status

    def stage(self, index: int, run: smc.Run | None, threads: int) -> smc.Run:
        """One run after its next stage, or its beginning if it is None. Each stage has a seed of its own."""
        random = np.random.default_rng([self._design.seed, index, run.stage + 1 if run else 0])
        likelihood = partial(self.log_likelihood, threads=threads)
        with np.errstate(all="ignore"):
            if run is None:
                return smc.begin(likelihood, self.particles, len(self.names), random)
            return smc.advance(run, likelihood, -(-self._design.draws // RUNS), random)

    def sample(self, runs: Sequence[smc.Run]) -> Sample:
        draws = self._design.draws
        scores, logs = np.empty((len(self.names), draws)), np.empty(draws)
        for i, run in enumerate(runs):
            taken = np.arange(count := len(range(i, draws, RUNS))) * len(run.logs) // count
            scores[:, i::RUNS], logs[i::RUNS] = run.scores[:, taken], run.logs[taken]
        statuses = sum(run.statuses for run in runs)
        facts = {
            "particles": self.particles,
            "stages": [int(run.stage) for run in runs],
            "powers": [run.power for run in runs],
            "log_evidence": [run.evidence for run in runs],
            "best_draw": int(np.argmax(logs - (scores**2).sum(0) / 2)),
        }
        for key, counts in zip(("prior", "last_stage", "all"), np.asarray(statuses), strict=True):
            facts[f"statuses_{key}"] = {str(code): int(counts[code]) for code in np.flatnonzero(counts)}
        return Sample(self.values(scores), facts)


def by_run(values: Floats) -> Floats:
    """What is by draw, now by run and draw."""
    return values[: len(values) // RUNS * RUNS].reshape(-1, RUNS, *values.shape[1:]).swapaxes(0, 1)


def _check(settings: PosteriorSettings, priors: bool, design: Design, place: Place) -> None:
    if design.method != "lhs":
        raise (place / "design" / "method").error("with [posterior] the draws come from the posterior", "Remove this.")
    if not priors:
        raise (place / "posterior").error("a posterior needs priors", "Give each unknown a distribution in [vary].")
    if not FEWEST_DRAWS <= design.draws <= RUNS * MOST_PARTICLES:
        fault = f"a posterior has {FEWEST_DRAWS} to {RUNS * MOST_PARTICLES:,} draws"
        raise (place / "design" / "draws").error(fault, "Give that many. A few thousand are usual.")
    for (name, series), family in zip(settings.observe.items(), settings.families.values(), strict=True):
        own = place / "posterior" / "observe" / name
        if (key := _SPREADS.get(family)) and series.spread is None:
            remedy = f'Give a number, or a parameter with a prior in [vary], as in {key} = "noise".'
            raise own.error(f"a {family.replace('_', ' ')} likelihood needs its {key}", remedy)
        if series.noise:
            raise (own / "noise").error("only the filter of [fit] uses this", "Write sd.")
