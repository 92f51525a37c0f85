"""The stages from nothing to a checked optimum: several starts on coarse intervals, the fine ones, and pricing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.control.pricing import Pricer
from odesweep.kernels.control.routines import Control
from odesweep.kernels.control.search import AT_KINKS, Goal, Searcher, SearchResult
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic.graph import Node

# A cost can have several local minima. Each start is a share of the range at 0, 1/3, 2/3 and all of the span.
STARTS = (
    *((share,) * 4 for share in (0.5, 0, 1, 0.15)),
    *((1, 0, 0, 0), (1, 2 / 3, 1 / 3, 0), (0, 1, 1, 0), (0, 0, 0.5, 1)),
)
# The first stage has this many times fewer intervals, if that leaves enough, and stops this much sooner.
COARSER, FEWEST_COARSE, SOONER = 8, 25, 100
# The steps' error test is of order 3, and their result of order 4. Each refinement about halves them.
LOOSER, LOOSEST, REFINEMENT, MOST_REFINEMENTS = 100, 1e-3, 16, 5
# An extreme start can be very stiff. It is given up after this many steps, unless all the starts are.
FEW_STEPS = 2**13
BLURS = 16, 8, 8, 4, 2, 1  # in intervals, to each side
_NO_GRID = np.empty(0)


@dataclass(frozen=True)
class Options:
    intervals: int
    tolerance: float
    iterations: int
    averaging: float  # as in `Goal`


@dataclass
class Optima:
    """Lanes are the last axis."""

    u: Floats  # interval, control
    prices: Floats  # as `Pricer` gives them
    residual: Floats
    iterations: Floats
    finer: Floats  # the share of the cost that ever finer intervals would save, estimated
    history: Floats  # iteration, and cost or residual
    status: NDArray[np.uint8]

    @property
    def cost(self) -> Floats:
        return self.prices[0] + self.prices[1]

    def take(self, lanes: Any, other: "Optima", those: Any) -> None:
        for name in "u", "prices", "residual", "iterations", "finer", "status":
            getattr(self, name)[..., lanes] = getattr(other, name)[..., those]
        self.history = continued(self.history, lanes, other.history[..., those])


class Optimizer:
    def __init__(
        self, control: Control, integrands: Sequence[Node], stepping: Stepping, options: Options, cancelled: Any
    ) -> None:
        self.searcher = Searcher(control, stepping, cancelled)
        self.pricer = Pricer(control, integrands, stepping, cancelled)
        self._stepping, self._options = stepping, options
        self._goal = Goal(
            options.tolerance, options.iterations, min(LOOSER, LOOSEST / stepping.rtol), 0.25, options.averaging
        )

    def each(self, values: Values, lower: Floats, upper: Floats, start: Floats | None = None) -> Optima:
        """An optimum for each lane, within its bounds, which are by control and lane."""

        def search(lanes: Any, u: Floats, goal: Goal) -> SearchResult:
            return self.searcher.each(chosen(values, lanes), u, lower[:, lanes], upper[:, lanes], goal)

        def price(lanes: Any, u: Floats) -> tuple[Floats, Any]:
            solved = self.pricer.price(chosen(values, lanes), u, _NO_GRID)
            return solved.outputs, solved.status

        return self._solve(search, price, lower, upper, start)

    def shared(self, values: Values, lower: Floats, upper: Floats, map_: Callable[..., Any]) -> Optima:
        """One schedule for the least mean cost of the draws, which the bounds have a lane each for."""

        def search(lanes: Any, u: Floats, goal: Goal) -> SearchResult:
            starts = np.split(u, len(lanes), -1)
            results = [self.searcher.shared(values, lower.shape[1], each, lower, upper, goal, map_) for each in starts]
            best = min(results, key=lambda found: found.cost[0])
            return SearchResult(*(np.repeat(each, len(lanes), -1) for each in best))

        def price(lanes: Any, u: Floats) -> tuple[Floats, Any]:
            prices, status = self.priced(values, u, lower, upper, map_)
            return prices.mean(1, keepdims=True), status.max(keepdims=True)

        return self._solve(search, price, lower[:, :1], upper[:, :1], None)

    def priced(self, values: Values, u: Floats, lower: Floats, upper: Floats, map_: Any = map) -> tuple[Floats, Any]:
        """The prices and status of one schedule in each draw."""

        def price(first: int) -> Any:
            part = slice(first, first + 64)
            return self.pricer.price(chosen(values, part), np.clip(u, lower[:, part], upper[:, part]), _NO_GRID)

        solved = list(map_(price, range(0, lower.shape[1], 64)))
        return np.hstack([each.outputs for each in solved]), np.hstack([each.status for each in solved])

    def adjoints(self, values: Values, u: Floats) -> Floats:
        return self.searcher.adjoints(values, u, replace(self._goal, looseness=1))

    def _solve(self, search: Any, price: Any, lower: Floats, upper: Floats, start: Floats | None) -> Optima:
        options, goal, count = self._options, self._goal, lower.shape[1]
        lanes, coarse, history = np.arange(count), np.full(count, np.nan), np.empty((0, 2, count))
        if options.averaging:
            start = np.repeat(lower[None], options.intervals, 0)
        elif start is None:
            rough = options.intervals // COARSER if options.intervals >= COARSER * FEWEST_COARSE else options.intervals
            early = replace(goal, tolerance=min(SOONER * goal.tolerance, 1e-3), polished=False)
            found = _best_start(search, lanes, lower, upper, rough, replace(early, steps=FEW_STEPS))
            if len(lost := np.flatnonzero(found.cost == np.inf)):
                again = _best_start(search, lost, lower, upper, rough, early)
                found.u[..., lost], found.cost[lost], found.residual[lost] = again.u, again.cost, again.residual
            start = found.u[((np.arange(options.intervals) + 0.5) * (rough / options.intervals)).astype(int)]
            history = found.history
            coarse = np.where((rough < options.intervals) & (found.residual <= early.tolerance), found.cost, np.nan)
        if self.searcher.has_thresholds and not options.averaging:
            start = _loosened(search, lanes, start, replace(goal, polished=False))
        result = self._refined(search, price, lanes, start, goal)
        result.history = continued(history, lanes, result.history)
        result.iterations = np.isfinite(result.history[:, 0]).sum(0).clip(1) - 1.0
        with np.errstate(all="ignore"):  # the loss falls with the square of the intervals' length
            result.finer = np.maximum(coarse - result.cost, 0) / abs(result.cost) / (COARSER**2 - 1)
        return result

    def _refined(self, search: Any, price: Any, lanes: Any, u: Floats, goal: Goal, depth: int = 0) -> Optima:
        """Search, and do so again with shorter steps in the lanes whose cost the solver does not confirm."""
        found = search(lanes, u, goal)
        prices, status = price(lanes, found.u)
        size = abs(prices[0]) + abs(prices[1]) + abs(prices[2])
        with np.errstate(invalid="ignore"):
            agree = abs(prices[0] + prices[1] - found.cost) <= self._stepping.atol + self._stepping.rtol * size
        tolerance = goal.tolerance * (AT_KINKS if self.searcher.has_thresholds else 1)
        own = np.where(agree, np.where(found.residual <= tolerance, 0, Status.NOT_CONVERGED), Status.NOT_STEERED)
        status = np.where(status, status, own).astype(np.uint8)
        result = Optima(found.u, prices, found.residual, found.iterations, found.cost * np.nan, found.history, status)
        # A search also stalls where the steps are too long for its gradient to match its cost.
        stalled = (status == Status.NOT_CONVERGED) & (found.iterations < goal.iterations) & (not goal.averaging)
        again = np.flatnonzero(((status == Status.NOT_STEERED) & (found.cost < np.inf)) | stalled)
        if len(again) and depth < MOST_REFINEMENTS:
            finer = replace(goal, looseness=goal.looseness / REFINEMENT)
            result.take(
                again, self._refined(search, price, lanes[again], found.u[..., again], finer, depth + 1), slice(None)
            )
        return result


def _loosened(search: Any, lanes: Any, u: Floats, goal: Goal) -> Floats:
    """A step in the schedule holds a crossing at its time. Each blur lets the crossings move, if that is better."""
    best, going = search(lanes, u, goal), np.arange(len(lanes))
    for width in (width for width in BLURS if 4 * width < len(u)):
        if not len(going := going[best.residual[going] > goal.tolerance]):
            break
        padded = np.pad(best.u[..., going], [(width, width), (0, 0), (0, 0)], "edge")
        found = search(lanes[going], sum(padded[k : k + len(u)] for k in range(2 * width + 1)) / (2 * width + 1), goal)
        better = found.cost < best.cost[going]
        best.u[..., going[better]], best.cost[going[better]] = found.u[..., better], found.cost[better]
    return best.u


def _best_start(search: Any, lanes: Any, lower: Floats, upper: Floats, intervals: int, goal: Goal) -> SearchResult:
    middles = (np.arange(intervals) + 0.5) / intervals
    shares = [np.interp(middles, np.linspace(0, 1, len(start)), start)[:, None, None] for start in STARTS]
    starts = np.concatenate([lower[:, lanes] + share * (upper - lower)[:, lanes] for share in shares], -1)
    found = search(np.tile(lanes, len(STARTS)), starts, goal)
    costs, first = found.cost.reshape(-1, len(lanes)), found.history[0, 0].reshape(-1, len(lanes))
    # Starts that end within the tolerance of each other found one optimum, and the plainest of them is kept.
    with np.errstate(invalid="ignore"):
        least = costs.min(0)
        stake = np.minimum(abs(least), np.where(first < np.inf, first, least).max(0) - least)
        best = (costs <= least + 10 * goal.tolerance * stake).argmax(0) * len(lanes) + np.arange(len(lanes))
    return SearchResult(*(each[..., best] for each in found))


def continued(history: Floats, lanes: Any, later: Floats) -> Floats:
    """The history, with the later one after the last entry of each of these lanes."""
    whole = np.concatenate([history, np.full((len(later), *history.shape[1:]), np.nan)])
    first = np.isfinite(history[:, 0, lanes]).sum(0)
    whole[first + np.arange(len(later))[:, None], :, lanes] = np.moveaxis(later, 1, -1)
    return whole[: max(1, np.isfinite(whole[:, 0]).sum(0).max())]
