"""A mixture of Student's t distributions that is fitted to some particles, and the moves that leave it as it is.

A move that keeps the mixture needs only the ratio of the target to it for its acceptance. The local one is the t form
of the preconditioned Crank-Nicolson step (Grumitt, Karamanis and Seljak, Inverse Problems 40, 2024).
"""

import numpy as np

from odesweep.kernels.arrays import Floats

# Tails heavier than the target's keep a particle from sticking far out.
FREEDOM = 8
MOST_COMPONENTS, POINTS_A_DIMENSION, ROUNDS = 8, 8, 5
# The weights of two more components. One covers all the points. The other covers the share of them with the highest
# likelihood, so that a narrow mode gets its particles before it takes over.
WHOLE, BEST = 0.05, 0.15


class Mixture:
    """Points are by coordinate and particle."""

    def __init__(self, points: Floats, likelihoods: Floats, random: np.random.Generator) -> None:
        size, distinct = len(points), len(np.unique(points[0]))
        count = int(np.clip(distinct // (POINTS_A_DIMENSION * size + 10), 1, MOST_COMPONENTS))
        # Too few points span too few directions, and no move would leave those.
        self._floor, self._centre = 1e-3 if distinct <= 2 * size else 0.0, points.mean(1, keepdims=True)
        points = points - self._centre
        shares = _nearest(points, count, random)
        for _ in range(ROUNDS if count > 1 else 0):
            self._set(*self._fitted(points, shares))
            logs = self._scales - self._distances(points) / 2
            shares = np.exp(logs - logs.max(0))
            shares /= shares.sum(0)
        best = points[:, np.argsort(-likelihoods, kind="stable")[: max(int(BEST * len(likelihoods) / 2), 4 * size)]]
        parts = [self._fitted(points, shares), *(self._fitted(x, np.ones((1, x.shape[1]))) for x in (points, best))]
        weights, means, roots = map(np.concatenate, zip(*parts, strict=True))
        self._set(np.append(weights[:-2] * (1 - WHOLE - BEST), [WHOLE, BEST]), means, roots)

    def _fitted(self, points: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """By component: its weight, its mean, and the root of its covariance."""
        counts = shares.sum(1) + 1e-9
        means = (shares @ points.T / counts[:, None])[..., None]
        offsets = points - means
        scatters = (offsets * shares[:, None]) @ offsets.swapaxes(1, 2)
        # A component of few points borrows the shape of all.
        usual = scatters.sum(0) / points.shape[1]
        covariances = (scatters + 2 * usual) / (counts + 2)[:, None, None]
        covariances += np.diag(1e-10 * np.diag(usual) + self._floor + 1e-28)
        return counts / counts.sum(), means, np.linalg.cholesky(covariances)

    def _set(self, weights: Floats, means: Floats, roots: Floats) -> None:
        self._running, self._means, self._roots = np.cumsum(weights)[:, None], means, roots
        self._inverses = np.linalg.inv(roots)
        self._shifts = self._inverses @ means
        self._scales = (np.log(weights) - np.log(np.diagonal(roots, 0, 1, 2)).sum(1))[:, None]

    def _distances(self, points: Floats) -> Floats:
        """Squared, by component and particle."""
        white = (self._inverses.reshape(-1, len(points)) @ points).reshape(len(self._means), *points.shape)
        white -= self._shifts
        return np.einsum("kdn,kdn->kn", white, white)

    def _densities(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The log density but for a constant, and each component's share of it and squared distance."""
        distances = self._distances(points)
        logs = self._scales - (FREEDOM + len(points)) / 2 * np.log(FREEDOM + distances)
        shares = np.exp(logs - (top := logs.max(0)))
        total = shares.sum(0)
        return top + np.log(total), shares / total, distances

    def moved(self, points: Floats, steps: Floats, random: np.random.Generator) -> tuple[Floats, Floats]:
        """New points, and the log of the density at the old over that at the new.

        A step below 1 stays within a component. One of 1 is a fresh draw from the whole, which can change the mode.
        """
        (size, count), fresh, points = points.shape, steps >= 1, points - self._centre
        before, shares, distances = self._densities(points)
        running = np.where(fresh, self._running, np.tri(len(shares)) @ shares)
        own, every = (running[:-1] < random.random(count)).sum(0), np.arange(count)
        stretch = (FREEDOM + distances[own, every] * ~fresh) / random.chisquare(FREEDOM + size * ~fresh)
        noise = (self._roots @ random.standard_normal((size, count)))[own, :, every].T
        means = self._means[own, :, 0].T
        new = means + np.sqrt(1 - steps**2) * (points - means) + steps * np.sqrt(stretch) * noise
        return new + self._centre, before - self._densities(new)[0]


def _nearest(points: Floats, count: int, random: np.random.Generator) -> Floats:
    """Whether each point is nearest to each of some seeds, which are spread out as k-means++ does."""
    gaps = [((points - points[:, [random.integers(points.shape[1])]]) ** 2).sum(0)]
    for _ in range(count - 1):
        running = np.cumsum(np.min(gaps, 0))
        gaps.append(((points - points[:, [np.searchsorted(running, random.random() * running[-1])]]) ** 2).sum(0))
    return 1.0 * (np.argmin(gaps, 0) == np.arange(count)[:, None])
