"""A mixture of Student's t distributions that is fitted to some particles, and the moves that leave it as it is.

A move that keeps the mixture needs only the ratio of the target to it for its acceptance. The local one is the t form
of the preconditioned Crank-Nicolson step (Grumitt, Karamanis and Seljak, Inverse Problems 40, 2024).
"""

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats

# Tails heavier than the target's keep a particle from sticking far out.
FREEDOM = 10
MOST_COMPONENTS, POINTS_A_DIMENSION, ROUNDS = 8, 8, 8
# The weights of two more components. One covers all the points. The other covers the share of them with the highest
# likelihood, so that a narrow mode gets its particles before it takes over.
WHOLE, BEST = 0.05, 0.1


class Mixture:
    """Points are by particle and coordinate."""

    def __init__(self, points: Floats, likelihoods: Floats, random: np.random.Generator) -> None:
        size, distinct = points.shape[1], len(np.unique(points[:, 0]))
        count = int(np.clip(distinct // (POINTS_A_DIMENSION * size + 10), 1, MOST_COMPONENTS))
        # Too few points span too few directions, and no move would leave those.
        self._floor = 1e-3 if distinct <= 2 * size else 0.0
        shares = _nearest(points, count, random)
        for _ in range(ROUNDS if count > 1 else 0):
            self._fit(points, shares)
            logs = self._scales[:, None] - self._distances(points) / 2
            shares = np.exp(logs - logs.max(0))
            shares /= shares.sum(0)
        self._fit(points, shares)
        parts = self._weights * (1 - WHOLE - BEST), self._means, self._roots
        self._fit(points, np.ones((1, len(points))))
        whole = np.array([WHOLE]), self._means, self._roots
        best = points[np.argsort(-likelihoods, kind="stable")[: max(int(BEST * len(points) / 2), 4 * size)]]
        self._fit(best, np.ones((1, len(best))))
        self._set(*map(np.concatenate, zip(parts, whole, (np.array([BEST]), self._means, self._roots), strict=True)))

    def _fit(self, points: Floats, shares: Floats) -> None:
        counts, size = shares.sum(1) + 1e-9, points.shape[1]
        means = shares @ points / counts[:, None]
        offsets = points - means[:, None]
        scatters = (offsets * shares[..., None]).swapaxes(1, 2) @ offsets
        # A component of few points borrows the shape of all.
        usual = scatters.sum(0) / len(points)
        covariances = (scatters + 2 * usual) / (counts + 2)[:, None, None]
        covariances += np.diag(1e-10 * np.diag(usual) + self._floor + 1e-28) * np.ones((len(counts), size, size))
        self._set(counts / counts.sum(), means, np.linalg.cholesky(covariances))

    def _set(self, weights: Floats, means: Floats, roots: Floats) -> None:
        self._weights, self._means, self._roots = weights, means, roots
        self._inverses = np.ascontiguousarray(np.linalg.inv(roots).swapaxes(1, 2))
        self._scales = np.log(weights) - np.log(np.diagonal(roots, 0, 1, 2)).sum(1)

    def _distances(self, points: Floats) -> Floats:
        """Squared, by component and particle."""
        white = (points - self._means[:, None]) @ self._inverses
        return np.einsum("knd,knd->kn", white, white)

    def _densities(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The log density but for a constant, and each component's running share of it and squared distance."""
        distances = self._distances(points)
        logs = self._scales[:, None] - (FREEDOM + points.shape[1]) / 2 * np.log1p(distances / FREEDOM)
        running = np.cumsum(np.exp(logs - (top := logs.max(0))), 0)
        return top + np.log(running[-1]), running / running[-1], distances

    def moved(self, points: Floats, steps: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """New points, and the log of the density at the old over that at the new.

        A step below 1 stays within a component. One of 1 is a fresh draw from the whole, which can change the mode.
        """
        (count, size), fresh = points.shape, steps >= 1
        before, running, distances = self._densities(points)
        running[:, fresh] = np.cumsum(self._weights)[:, None]
        own = (running[:-1] < random.random(count)).sum(0)
        distance = np.where(fresh, 0, distances[own, np.arange(count)])
        stretch = np.sqrt((FREEDOM + distance) / random.chisquare(np.where(fresh, FREEDOM, FREEDOM + size)))
        noise = (self._roots[own] @ random.standard_normal((count, size, 1)))[..., 0]
        kept = np.sqrt(1 - np.minimum(steps, 1) ** 2)[:, None] * (points - self._means[own])
        new = self._means[own] + kept + (np.minimum(steps, 1) * stretch)[:, None] * noise
        return new, before - self._densities(new)[0]


def _nearest(points: Floats, count: int, random: np.random.Generator) -> Floats:
    """Whether each point is nearest to each of some seeds, which are spread out as k-means++ does."""
    gaps = [((points - points[random.integers(len(points))]) ** 2).sum(1)]
    for _ in range(count - 1):
        running = np.cumsum(np.min(gaps, 0))
        gaps.append(((points - points[np.searchsorted(running, random.random() * running[-1])]) ** 2).sum(1))
    nearest: NDArray[np.intp] = np.argmin(gaps, 0)
    return 1.0 * (nearest == np.arange(count)[:, None])
