"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra, J. R. Stat. Soc. B 68, 2006).

Particles are normal scores, so their prior is the standard normal. At each stage the likelihood is raised to a higher
power, the particles are resampled, and they move until they have forgotten where they were. All move at once, which
fills the lanes. Each half takes its proposals from the other half, so that no particle shapes its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from odesweep.engine.inference.mixture import Mixture
from odesweep.kernels.arrays import Floats

# Gives each particle's log likelihood, which is minus infinity where there is none, and its status.
LogLikelihood = Callable[[Floats], tuple[Floats, Any]]

# Each stage keeps this share of the particles effective.
KEPT = 0.75
MOST_STAGES = 400
# Moves go on until no coordinate is correlated with its start by more than this. The last stage takes a multiple.
FORGOTTEN, MOST_MOVES, LAST_STAGE = 0.2, 60, 3
REFIT_EVERY = 8
ACCEPTED = 0.3  # the aim for local moves
RAREST = 0.07  # the least chance of each kind of move
CODES = 256
FRESH, LOCAL, DIFFERENCE = range(3)


@dataclass(frozen=True)
class Run:
    """All that the next stage needs. Particles with the same ancestors are neighbours."""

    scores: Floats  # by parameter and particle
    logs: Floats  # of the likelihood
    power: float
    stage: int
    evidence: float  # its log, at this power
    steps: Floats  # of each kind of move
    chances: Floats  # of each kind
    statuses: Any  # counts by code: of the prior's draws, of the last stage's moves, and of all solves

    @property
    def finished(self) -> bool:
        return self.power == 1 or self.stage >= MOST_STAGES or not np.isfinite(self.logs).any()


def begin(likelihood: LogLikelihood, particles: int, size: int, random: np.random.Generator) -> Run:
    scores = random.standard_normal((size, particles))
    logs, status = likelihood(scores)
    statuses = np.array([[1], [0], [1]]) * np.bincount(status, minlength=CODES)
    return Run(scores, logs, 0.0, 0, 0.0, np.array([1, 0.5, 1 / np.sqrt(size)]), np.full(3, 1 / 3), statuses)


def advance(run: Run, likelihood: LogLikelihood, draws: int, random: np.random.Generator) -> Run:
    """By one stage. The last one resamples at least so many draws, which costs far less than tempering them all."""
    rise = _rise(run.logs - (top := run.logs.max()), 1 - run.power)
    last = rise == 1 - run.power or run.stage + 1 == MOST_STAGES
    count = max(len(run.logs), draws * last)
    weights = np.exp(rise * (run.logs - top))
    running = np.cumsum(weights)
    parents = np.searchsorted(running, (np.arange(count) + random.random()) / count * running[-1], "right")
    parents = np.minimum(parents, np.flatnonzero(weights)[-1])
    # Copies of one parent stay in one half.
    turn = np.unique(parents, return_inverse=True)[1]
    second = (turn if turn[-1] else np.arange(count)) % 2 == 1
    power = 1.0 if rise == 1 - run.power else run.power + rise
    evidence = run.evidence + rise * top + np.log(weights.mean())
    resampled = replace(run, scores=run.scores[:, parents], logs=run.logs[parents], power=power, evidence=evidence)
    return _moved(
        replace(resampled, stage=run.stage + 1), [np.flatnonzero(~second), np.flatnonzero(second)], likelihood, random
    )


def _rise(logs: Floats, most: float) -> float:
    """The rise in power that leaves the wanted share of the particles that have any likelihood."""
    logs = logs[np.isfinite(logs)]

    def enough(rise: float) -> bool:
        weights = np.exp(rise * logs)
        return bool(weights.sum() ** 2 >= KEPT * len(logs) * (weights @ weights))

    if enough(most):
        return most
    low, high = np.log(0.1 / -logs.min()), np.log(most)
    for _ in range(20):
        low, high = (middle, high) if enough(np.exp(middle := (low + high) / 2)) else (low, middle)
    return float(np.exp(low))


def _moved(run: Run, halves: list[Any], likelihood: LogLikelihood, random: np.random.Generator) -> Run:
    order, cut = np.concatenate(halves), len(halves[0])
    scores, logs, steps, chances = np.ascontiguousarray(run.scores[:, order]), run.logs[order], run.steps, run.chances
    (size, count), statuses, sides = scores.shape, np.zeros(CODES, np.int64), (slice(cut), slice(cut, None))
    origin, widths = _standardised(scores, logs), 1 / (size * scores.var(1) + 1e-300)
    gains, tries, moves, enough = np.zeros(3), np.ones(3), 0, MOST_MOVES * (2 * LAST_STAGE if run.finished else 1)
    while moves < enough:
        if moves % REFIT_EVERY == 0:
            others = [scores[:, side].copy() for side in sides[::-1]]
            mixtures = [Mixture(each, logs[side], random) for each, side in zip(others, sides[::-1], strict=True)]
        kinds: Any = np.searchsorted(np.cumsum(chances[:-1]), random.random(count))
        # A range of lengths, since one does not suit a ridge that narrows.
        lengths = np.where(kinds == FRESH, 1, np.minimum(steps[kinds] * np.exp(random.normal(0, 0.7, count)), 0.99))
        new, ratios = np.empty((size, count)), np.empty(count)
        for side, other, mixture in zip(sides, others, mixtures, strict=True):
            new[:, side], ratios[side] = mixture.moved(scores[:, side], lengths[side], random)
            rest = np.flatnonzero(kinds[side] == DIFFERENCE) + (side.start or 0)
            pairs = other[:, random.integers(other.shape[1], size=(2, len(rest)))]
            new[:, rest], ratios[rest] = scores[:, rest] + lengths[rest] * (pairs[:, 0] - pairs[:, 1]), 0
        found, status = likelihood(new)
        ratios += run.power * (found - logs) + (scores**2 - new**2).sum(0) / 2
        taken = -random.standard_exponential(count) < ratios
        # Each kind of move is chosen by how far it has been taking the particles.
        gains += np.bincount(kinds, taken * np.minimum(widths @ (new - scores) ** 2, 4), 3)
        tries += (tried := np.bincount(kinds, minlength=3))
        chances = RAREST + (1 - 3 * RAREST) * (worth := (gains / tries + 1e-12) ** 2) / worth.sum()
        steps = np.clip(steps * np.exp(np.bincount(kinds, taken, 3) / np.maximum(tried, 1) - ACCEPTED), 1e-6, 1)
        scores, logs = np.where(taken, new, scores), np.where(taken, found, logs)
        statuses, moves = statuses + np.bincount(status, minlength=CODES), moves + 1
        if np.einsum("dn,dn->d", origin, _standardised(scores, logs)).max() < FORGOTTEN:
            enough = min(enough, moves * (LAST_STAGE if run.finished else 1))
    counts, back = np.array([run.statuses[0], statuses, run.statuses[2] + statuses]), np.argsort(order)
    return replace(run, scores=scores[:, back], logs=logs[back], steps=steps, chances=chances, statuses=counts)


def _standardised(scores: Floats, logs: Floats) -> Floats:
    """Rows of length 1, with one more for the log likelihood. A few wild values of that must not hide the rest."""
    rows = np.vstack([scores, np.log1p(logs.max() - logs)])
    rows -= rows.mean(1, keepdims=True)
    return rows / np.sqrt(np.einsum("dn,dn->d", rows, rows) + 1e-300)[:, None]
