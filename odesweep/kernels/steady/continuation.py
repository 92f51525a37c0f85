"""Follows the branches of endemic equilibria through an input's range, around folds, by pseudo-arclength steps."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import brentq

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.equilibria import Equilibria
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.steady.small_matrices import fastest, growth
from odesweep.kernels.steady.threshold import Bifurcation
from odesweep.kernels.symbolic.graph import Node

# Branches that no threshold leads to are looked for at this many values.
SEEDS = 25
# Steps are in units in which the range, and each state's largest value, are 1.
LONGEST, SHORTEST, MOST_POINTS = 0.02, 1e-9, 3000
ITERATIONS, CONVERGED, LEAST_COSINE = 8, 1e-10, 0.99


class Branch(NamedTuple):
    values: Floats
    y: Floats  # by state and point
    growth: Floats  # the largest real part of an eigenvalue
    folds: list[int]
    whole: bool  # False if it could not be followed to an end


class _Curve:
    """A point z has the scaled states that some rate depends on, and then the scaled input."""

    def __init__(self, model: Equilibria, point: Point, leaf: Node, ends: tuple[float, float], sizes: Floats) -> None:
        self.model, self.point, self.leaf, self.ends, kept = model, point, leaf, ends, ~model.tallies
        states = [each for each, keep in zip(model.states, kept, strict=True) if keep]
        self.field = Field([model.rates[each] for each in states], [*states, leaf])
        self.start = Field(model.start_nodes, [leaf])
        self.scale, self.sick = np.append(sizes[kept], ends[1] - ends[0]), np.append(model.sick[kept], False)
        # A conserved total leaves the equations one short. Pulling it to its initial value supplies that one.
        random, count = np.random.default_rng(0), 3 * len(states) + 8
        trial = self.scale[:, None] * random.uniform(0.1, 1, (len(self.scale), count))
        trial[-1] += ends[0]
        f, jacobian = self.field.both(self.field.at(point, trial), count)
        f, self.rate = f / self.scale[:-1, None], float(np.nanmedian(fastest(jacobian[:, :-1])))
        norms = np.linalg.norm(np.nan_to_num(f), axis=1)
        norms[norms == 0] = 1
        laws = np.linalg.qr(null_space(np.nan_to_num(f).T / norms, 1e-12) / norms[:, None])[0]
        self.conserved = laws @ laws.T

    def linear(self, z: Floats) -> tuple[Floats, Floats]:
        there, sizes = self.field.at(self.point, z * self.scale), self.scale[:-1]
        f, jacobian = (each[..., 0] for each in self.field.both(there, 1))
        start, shift = (each[~self.model.tallies, ..., 0] for each in self.start.both(there, 1))
        pull = np.hstack([np.eye(len(f)), -shift * self.scale[-1] / sizes[:, None]])
        return (
            f / sizes / self.rate - self.conserved @ (z[:-1] - start / sizes),
            jacobian * self.scale / sizes[:, None] / self.rate - self.conserved @ pull,
        )

    def step(self, z: Floats, tangent: Floats, length: float) -> tuple[Floats, Floats] | None:
        """The curve's point on the plane that far along the tangent, and the tangent there."""
        new, sides = z + length * tangent, np.zeros((len(z), 2))
        for _ in range(ITERATIONS):
            f, jacobian = self.linear(new)
            sides[:-1, 0], sides[-1, 1] = f, 1
            try:
                change, direction = np.linalg.solve(np.vstack([jacobian, tangent]), sides).T
            except np.linalg.LinAlgError:
                return None
            new = new - change
            if abs(change).max() < CONVERGED:
                return new, direction / np.linalg.norm(direction)
        return None

    def follow(self, z: Floats, tangent: Floats) -> tuple[list[Floats], list[Floats], bool]:
        """Its points, its folds, and whether it came to an end: of the range, of infection, or of a loop."""
        points, folds, length = [z], list[Floats](), LONGEST / 64
        low, high = np.divide(self.ends, self.scale[-1])
        while len(points) < MOST_POINTS and length > SHORTEST:
            moved = self.step(z, tangent, length)
            if moved is None or (len(points) > 1 and moved[1] @ tangent < LEAST_COSINE):
                length /= 2
                continue
            if (
                moved[0][:-1].min() < -CONVERGED
                or moved[0][self.sick].max() < CONVERGED
                or not low <= moved[0][-1] <= high
            ):
                if length < LONGEST * 1e-4:
                    return points, folds, True
                length /= 4
                continue
            if moved[1][-1] * tangent[-1] < 0 and (fold := self._fold(z, tangent, length)) is not None:
                points.append(fold)
                folds.append(fold)
            z, tangent = moved
            points.append(z)
            if len(points) > 20 and np.linalg.norm(z - points[0]) < length:
                return [*points, points[0]], folds, True
            length = min(1.5 * length, LONGEST)
        return points, folds, False

    def _fold(self, z: Floats, tangent: Floats, length: float) -> Floats | None:
        def slope(distance: float) -> float:
            moved = self.step(z, tangent, distance)
            return moved[1][-1] if moved else np.nan

        try:
            moved = self.step(z, tangent, brentq(slope, 0, length, xtol=1e-12))
        except ValueError:
            return None
        return moved[0] if moved else None


def branches(model: Equilibria, point: Point, leaf: Node, ends: tuple[float, float], at: Bifurcation) -> list[Branch]:
    """For one draw, whose values are plain numbers. `at` is its threshold, which may be NaN."""
    grid, kept = np.linspace(*ends, SEEDS), ~model.tallies
    seeds = model.solve(True, point | {leaf: grid}, SEEDS)
    sizes = np.nan_to_num(np.hstack([seeds, at.y]), posinf=0).max(1)
    crosses = bool(ends[0] < at.value[0] < ends[1] and np.isfinite(at.w).all())
    if not sizes.any():
        return []
    curve = _Curve(model, point, leaf, ends, np.where(sizes > 0, sizes, sizes.max() / 100))
    traced = []
    if crosses:
        tangent = np.append(at.w[kept, 0], 0) / curve.scale
        traced.append(curve.follow(np.append(at.y[kept, 0], at.value) / curve.scale, tangent / np.linalg.norm(tangent)))
    for z in np.vstack([seeds[kept], grid]).T / curve.scale:
        if np.isfinite(z).all() and not any(_passes(points, z) for points, _, _ in traced):
            tangent = np.linalg.svd(curve.linear(z)[1])[2][-1]
            on = curve.follow(z, tangent)
            back = ([z], [], True) if len(on[0]) > 1 and on[0][-1] is z else curve.follow(z, -tangent)
            traced.append((back[0][:0:-1] + on[0], back[1] + on[1], back[2] and on[2]))
    result: list[Branch] = []
    for points, folds, whole in traced:
        unscaled, y = np.transpose(points) * curve.scale[:, None], np.full((len(kept), len(points)), np.inf)
        y[kept] = np.maximum(unscaled[:-1], 0)
        rates = growth(model.eigenvalues(point | {leaf: unscaled[-1]}, y))
        turns = [i for i, z in enumerate(points) if any(z is fold for fold in folds)]
        rates[turns + [0] * (crosses and not result)] = 0  # this zero eigenvalue is no conserved total's
        result.append(Branch(unscaled[-1], np.where(kept[:, None], y, np.nan), rates, turns, whole))
    return result


def _passes(points: list[Floats], z: Floats) -> bool:
    """Whether the path comes by the point, as near as its corners allow."""
    for a, b in pairwise(points):
        share = np.clip((z - a) @ (b - a) / ((b - a) @ (b - a) + 1e-300), 0, 1)
        if np.linalg.norm(a + share * (b - a) - z) < 0.1 * LONGEST:
            return True
    return False
