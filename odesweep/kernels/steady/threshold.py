"""The value of an input at which R0 is 1, and which way the endemic equilibria leave from there."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root

from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.steady.next_generation import NextGeneration
from odesweep.kernels.steady.small_matrices import product, resolve
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.graph import Node, state

# The search goes out from the input's value by factors of 2, as far as this factor. From zero it starts at 1 over it.
FURTHEST, MOST_STEPS = 1e12, 160
# R0 can jump over 1, which is no threshold.
EXACT = 1e-8
# a is zero if its terms cancel to this share.
CANCELLED = 1e-8
# Inverse iteration for the null vector: the shift as a share of the fastest rate, and the number of turns.
SHIFT, TURNS = 1e-8, 8


class Bifurcation(NamedTuple):
    """Castillo-Chavez and Song's coefficients (2004), with the infected parts of w adding up to 1, and v w = 1."""

    value: Floats
    a: Floats
    b: Floats
    y: Floats  # the disease-free state there
    w: Floats  # the right null vector


def threshold(generation: NextGeneration, point: Point, draws: int, leaf: Node, low: float, high: float) -> Bifurcation:
    """The crossing that is nearest to each draw's own value, between the bounds. NaN where none is found."""

    def excess(value: Floats, which: Any) -> Floats:
        return generation.solve(chosen(point, which.astype(np.intp)) | {leaf: value}, len(value)).r0 - 1

    own = np.clip(np.broadcast_to(point[leaf], draws), low, high)
    origin = np.where(own == 0, 1 / FURTHEST if high > 0 else -1 / FURTHEST, own)
    # Each draw is searched both ways at once.
    which, inner = np.tile(np.arange(draws), 2), np.tile(origin, 2)
    factor, level = np.repeat([2.0, 0.5], draws), np.tile(excess(origin, np.arange(draws)), 2)
    bracket, going = np.full((2, draws), np.nan), np.arange(2 * draws)
    for _ in range(MOST_STEPS):
        if not len(going):
            break
        outer = np.clip(inner[going] * factor[going], low, high)
        found = excess(outer, which[going])
        crossed = found * level[going] <= 0
        for half in going >= draws, going < draws:
            bracket[:, which[going[crossed & half]]] = inner[going[crossed & half]], outer[crossed & half]
        # Where R0 stops being defined, the steps close in on that edge.
        lost, moved = np.isnan(found) & ~np.isnan(level[going]), outer != inner[going]
        factor[going[lost]] **= 0.5
        inner[going[~lost]], level[going[~lost]] = outer[~lost], found[~lost]
        reach = np.where(own == 0, FURTHEST**2, FURTHEST)[which[going]]
        ratio = outer / origin[which[going]]
        near = (ratio < reach) & (ratio > 1 / FURTHEST) & (abs(factor[going] - 1) > 1e-6)
        going = going[moved & near & np.isnan(bracket[0, which[going]])]
    value = np.full(draws, np.nan)
    if len(some := np.flatnonzero(~np.isnan(bracket[0]))):
        root = find_root(
            excess, tuple(np.sort(bracket[:, some], axis=0)), args=(some.astype(float),), tolerances={"fatol": 1e-14}
        )
        value[some] = np.where(abs(root.f_x) <= EXACT, root.x, np.nan)
    a, b, y, w = (np.full((*shape, draws), np.nan) for shape in ((), (), *[(len(generation.equilibria.states),)] * 2))
    if len(some := np.flatnonzero(~np.isnan(value))):
        there = chosen(point, some) | {leaf: value[some]}
        a[some], b[some], y[:, some], w[:, some] = _coefficients(generation, there, leaf)
    return Bifurcation(value, a, b, y, w)


def _coefficients(generation: NextGeneration, point: Point, leaf: Node) -> tuple[Floats, Floats, Floats, Floats]:
    model, draws = generation.equilibria, len(point[leaf])
    solved = generation.solve(point, draws)
    u, x = generation.modes(point, solved)
    overlap, total = product(u[None], x)[0], product(np.ones((1, *x.shape)), x)[0]
    b = generation.gradient(point, solved, [leaf], abs(point[leaf])[None])[0] / overlap

    # Taking the infected from the susceptible keeps each conserved total, and so does inverse iteration.
    rows, kept = [model.states.index(each) for each in model.infected], ~model.tallies
    w = np.zeros_like(solved.y)
    w[rows] = x / total
    w -= model.returned(w)
    there = model.field.at(point, solved.y)
    jacobian = model.field.jacobian(there, draws)[np.ix_(kept, kept)]
    shift = SHIFT * np.maximum(abs(np.diagonal(jacobian)).max(1), 1 / solved.longest_stay)
    for _ in range(TURNS):
        before, w[kept] = w[kept], resolve(shift, jacobian, shift * w[kept])
        w[kept] /= product(np.ones((1, *x.shape)), w[rows])[0]
    # It grows without end where nothing renews the susceptible: no endemic equilibria leave from there.
    w[:, ~(abs(w[kept] - before).max(0) <= 1e-6 * abs(before).max(0))] = np.nan

    along = {each: state(f"along {each.name}") for each in model.states}
    slopes = tangents([model.rates[each] for each in model.infected], along)
    curvature = Field(slopes, model.states).jacobian(there | dict(zip(along.values(), w, strict=True)), draws)
    v = (u * total / overlap)[None]
    a, size = (product(f(v), product(f(curvature), f(w)))[0] for f in (np.positive, np.abs))
    return np.where(abs(a) <= CANCELLED * size, 0, a), b, solved.y, w
