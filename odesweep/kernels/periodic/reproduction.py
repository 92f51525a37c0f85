"""Periodic R0 (Bacaër and Guernaoui, 2006; Wang and Zhao, 2008).

It is the divisor of F at which x' = (F / R0 - V) x neither grows nor shrinks over a period, along the disease-free
cycle. That growth g is convex and falling in s = log R0, so secant steps find its zero quickly. One vector x gives g
once it is an eigenvector, as the bounds of Collatz and Wielandt prove. Where that is slow, the whole matrix is solved.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.periodic.attractor import attractor
from odesweep.kernels.periodic.cycle_slopes import cycle_slopes, map_response
from odesweep.kernels.periodic.period_map import NEUTRAL, Codes, PeriodMap, leading, sizes
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.status import Status
from odesweep.kernels.steady.field import folded
from odesweep.kernels.steady.small_matrices import perron_root, product
from odesweep.kernels.symbolic.derivatives import tangents
from odesweep.kernels.symbolic.events import Event
from odesweep.kernels.symbolic.graph import ZERO, Node, apply, number, parameter, state, substitute
from odesweep.kernels.symbolic.problem import Problem

PLAIN_PERIODS = 4
WITH_ONE_VECTOR, MOST_STEPS = 10, 60
LONGEST_STEP = 2.0  # in s
# A secant is believed if g changed by this many times its error bound.
CLEAR = 5
# An event that clears all infection takes this from the growth, and one that brings it from nothing adds more.
OUT_OF_RANGE = 1e9
# R0 has no derivative where a second multiplier is this near.
TIE = 1e-6
# The infected as events see them, so that I > 0 holds.
FEW = number(1e-100)
_DIVISOR, _GROWTH = parameter("the divisor of F"), state("the growth")


class Reproduction:
    """`healthy` has the rates that are solved without infection. `stepping` spans one period.

    What the `events` do to the infected is a part of V.
    """

    def __init__(
        self,
        healthy: dict[Node, Node],
        new: dict[Node, Node],
        leaving: dict[Node, Node],
        events: Sequence[Event],
        trace: Node,
        stepping: Stepping,
        tolerance: float,
    ) -> None:
        self._healthy, self._tolerance, self._count = healthy, tolerance, len(new)
        # With no delay, what an event remembers is what holds when it fires.
        events = [
            replace(event.rewritten(partial(substitute, replacements=event.remembered)), remembered={})
            for event in events
        ]
        without = [_without_infection(event, healthy, new) for event in events]
        self._cycle = PeriodMap(Problem({}, healthy, events=tuple(each for each in without if each.changes)), stepping)
        x = {leaf: state(f"share of {leaf.name}") for leaf in new}
        slopes = tangents([new[leaf] * (apply("div", 1, _DIVISOR)) - leaving[leaf] for leaf in new], x)
        slopes = folded(slopes, dict.fromkeys(new, trace))
        # Only the direction of x is solved, and its growth as a logarithm: that is smoother, and cannot overflow.
        growth = sum(slopes, ZERO) / sum(x.values(), ZERO)
        shares = {share: slope - growth * share for share, slope in zip(x.values(), slopes, strict=True)}
        pulses = tuple(
            replace(own, changes={**own.changes, **_on_shares(event, x)})
            for event, own in zip(events, without, strict=True)
        )
        self._flow = PeriodMap(Problem({}, healthy | shares | {_GROWTH: growth}, events=pulses), stepping)

    def cycle(self, values: Values, y: Floats, slowest: Floats) -> Floats:
        """The stable disease-free cycle at the start of a period, from near it, or NaN.

        `slowest` is the share by which the slowest mode shrinks in a period. It turns a change into an error.
        """
        result, active = np.full(y.shape, np.nan), np.arange(y.shape[1])
        if not len(y):
            return result
        if self._cycle.triggered:
            found = attractor(self._cycle, values, y, self._tolerance)
            return np.where(found.periods == 1, found.y, np.nan)
        for _ in range(PLAIN_PERIODS):
            later = self._cycle(chosen(values, active), y)[0]
            done = (abs(later - y) <= self._tolerance * slowest[active] * sizes(later)).all(0)
            result[:, active[done]] = later[:, done]
            if not (going := ~done & np.isfinite(later).all(0)).any():
                return result
            active, y = active[going], later[:, going]
        y, matrix = self._cycle.fixed_point(chosen(values, active), y, np.ones(len(active), int), self._tolerance)
        result[:, active] = np.where(abs(leading(matrix)) <= 1 + NEUTRAL, y, np.nan)
        return result

    def solve(self, values: Values, y: Floats, r0: Floats, x: Floats, slope: Floats) -> tuple[Floats, Codes]:
        """From a first guess of R0, of the eigenvector, and of dg/ds."""
        result, status = np.full(len(r0), np.nan), np.full(len(r0), Status.NO_NEXT_GENERATION, np.uint8)
        active, s, x = np.arange(len(r0)), np.log(r0), _shares(x)
        last_s, last_g, last_x = np.full(len(s), np.nan), np.full(len(s), np.nan), x
        last_doubt, measured = np.zeros(len(s)), np.zeros(len(s), bool)
        low, high = np.full(len(s), -np.inf), np.full(len(s), np.inf)
        for step in range(MOST_STEPS):
            some = chosen(values, active) | {_DIVISOR.name: np.exp(s)}
            g, doubt, later, codes = (
                self._by_vector(some, y, x) if step < WITH_ONE_VECTOR else self._by_matrix(some, y, x)
            )
            secant = (g - last_g) / (s - last_s)
            sound = (secant < 0) & (abs(g - last_g) > CLEAR * (doubt + last_doubt + self._tolerance))
            slope, measured = np.where(sound, secant, slope), measured | sound
            low, high = np.where(g > doubt, s, low), np.where(g < -doubt, s, high)
            new = s - np.clip(g / slope, -LONGEST_STEP, LONGEST_STEP)
            new = np.where((low <= new) & (new <= high), new, (low + high) / 2)
            # With a measured slope the last step is nearly exact, so it may be longer than the tolerance.
            error = abs(g) / np.where(measured, CLEAR, 0.5) + doubt
            done = (error <= self._tolerance * abs(slope)) | (high - low <= self._tolerance)
            result[active[done]], status[active[done]] = np.exp(new[done]), Status.OK
            codes = np.where(g > OUT_OF_RANGE / 2, np.uint8(Status.NO_DISEASE_FREE), codes)
            done |= (cleared := g < -OUT_OF_RANGE / 2)
            result[active[cleared]], status[active[cleared]] = 0, Status.OK
            status[active[codes != 0]] = codes[codes != 0]
            if not (going := ~done & (codes == 0)).any():
                break
            # The eigenvector moves smoothly with s, so the next is foreseen from the last two.
            reach = np.clip(np.nan_to_num((new - s) / (s - last_s)), -1, 1)
            x = _shares(later * np.where((later > 0) & (last_x > 0), later / last_x, 1) ** reach)
            arrays: tuple[Any, ...] = active, y, x, new, s, g, later, doubt, slope, measured, low, high
            active, y, x, s, last_s, last_g, last_x, last_doubt, slope, measured, low, high = (
                each[..., going] for each in arrays
            )
        return result, status

    def _advance(self, values: Values, y: Floats, x: Floats) -> tuple[Floats, Floats, Codes]:
        # The growth starts at 1, so that its error is never weighed against a zero.
        final, codes = self._flow(values, np.vstack([y, x, np.ones(x.shape[1])]))
        return np.maximum(final[len(y) : -1], 0), final[-1] - 1, codes

    def _by_vector(self, values: Values, y: Floats, x: Floats) -> tuple[Floats, Floats, Floats, Codes]:
        """g, a bound on its error, the next vector, and the status."""
        later, growth, codes = self._advance(values, y, x)
        ratios = np.log(later / x)  # of compartments that are not empty at both ends
        return growth, np.fmax.reduce(abs(ratios)), later, codes

    def _by_matrix(self, values: Values, y: Floats, x: Floats) -> tuple[Floats, Floats, Floats, Codes]:
        matrix, growth, codes = self._monodromy(values, y, len(x))
        return growth + np.log(perron_root(matrix.transpose(1, 2, 0))), np.zeros(len(growth)), x, codes

    def _monodromy(self, values: Values, y: Floats, count: int) -> tuple[Floats, Floats, Codes]:
        """By draw, row and column. And the logarithm of a factor that was taken out of it, and the status."""
        draws = y.shape[1]
        lanes = np.tile(np.arange(draws), count)
        columns, growths, codes = self._advance(chosen(values, lanes), y[:, lanes], np.repeat(np.eye(count), draws, 1))
        growths = growths.reshape(count, draws)
        matrix = np.nan_to_num(columns.reshape(count, count, draws) * np.exp(growths - growths.max(0)))
        return matrix.transpose(2, 0, 1), growths.max(0), codes.reshape(count, draws).max(0)

    def slopes(
        self,
        values: Values,
        y: Floats,
        r0: Floats,
        inputs: Sequence[Node],
        scales: Floats,
        start: tuple[Floats, Floats],
    ) -> Floats:
        """By input and draw: what keeps g at zero. `start` has the healthy states' first values, and their slopes."""
        (n, draws), count, once = y.shape, self._count, np.ones(y.shape[1], np.intp)
        shifts = cycle_slopes(self._cycle, values, y, once, inputs, scales, (*start, once)) if n else start[1]
        values = {**values, _DIVISOR.name: r0}
        roots, vectors = np.linalg.eig(self._monodromy(values, y, count)[0])
        radius = abs(roots).max(1, keepdims=True)
        x = _shares(abs(vectors[np.arange(draws), :, roots.real.argmax(1)]).astype(float).T)
        point = np.vstack([y, x := self._advance(values, y, x)[0], np.ones(draws)])
        _, by_state, pushes = self._flow.slopes(values, point, [*inputs, _DIVISOR], np.vstack([scales, r0]))
        for column, shift in zip(by_state[n:, :n].swapaxes(0, 1), shifts, strict=True):
            pushes[n:, :-1] += np.where(column[:, None] == 0, 0, column[:, None] * shift)
        settling = map_response(by_state[n:-1, n:-1], by_state[-1, n:-1, None], x).settling
        g = pushes[-1] + product(settling.transpose(1, 0, 2), pushes[n:-1])[0]
        return np.where((abs(roots - radius) <= TIE * radius).sum(1) == 1, -g[:-1] / g[-1], np.nan)

    def course(self, values: Values, y: Floats, grid: Floats) -> Floats:
        """The disease-free states along the cycle, by state, draw and time."""
        return self._cycle.course(values, y, list(self._healthy), grid)


def _without_infection(event: Event, healthy: Collection[Node], infected: Collection[Node]) -> Event:
    own = replace(event, changes={leaf: value for leaf, value in event.changes.items() if leaf in healthy})
    condition = event.condition and folded([event.condition], dict.fromkeys(infected, FEW))[0]
    return replace(own.rewritten(lambda nodes: folded(list(nodes), dict.fromkeys(infected, ZERO))), condition=condition)


def _on_shares(event: Event, x: dict[Node, Node]) -> dict[Node, Node]:
    if x.keys().isdisjoint(event.changes):
        return {}
    after = [event.changes.get(leaf, leaf) for leaf in x]
    left, brought = folded(tangents(after, x), dict.fromkeys(x, FEW)), sum(folded(after, dict.fromkeys(x, ZERO)), ZERO)
    total = sum(left, ZERO)
    shares = {share: apply("where", total, each / total, share) for share, each in zip(x.values(), left, strict=True)}
    change = apply("where", total, apply("log", total / sum(x.values(), ZERO)), -OUT_OF_RANGE)
    return shares | {_GROWTH: _GROWTH + apply("where", brought, 1e6 * OUT_OF_RANGE, change)}


def _shares(x: Floats) -> Floats:
    return x / sum(x)
