"""Runs the compiled search, for each lane alone or for one schedule that all share. Lanes are the last axis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, aligned, chosen
from odesweep.kernels.control import search_memory
from odesweep.kernels.control.bundle import polish
from odesweep.kernels.control.routines import Control, program_for
from odesweep.kernels.solve.launch import Stepping, compiled_for, inflow

# The most steps in all, and the most memory for the tape of one interval's. Only what is used is ever touched.
MOST_STEPS, TAPE_BYTES = 2**18, 2**27
# The draws whose gradients are summed on one thread. It is fixed, so the sum does not depend on the threads.
GROUP = 64
# With thresholds, a search has met a kink if so many turns gain less than this share of the cost.
ROUND, STALLED = 30, 1e-5
# There the residual falls slowly, and the tolerance is this many times as wide.
AT_KINKS = 10


@dataclass(frozen=True)
class Goal:
    """When one stage of a search stops, and how finely it steps."""

    tolerance: float
    iterations: int
    looseness: float  # of the steps' error test, against the solver's tolerances
    radius: float  # of the first move, as a share of each control's range
    averaging: float = 0  # the weight of the new controls in the classic sweep, and 0 for L-BFGS
    steps: int = MOST_STEPS
    polished: bool = True  # whether a search that meets a kink is finished by the bundle method


class SearchResult(NamedTuple):
    u: Floats  # interval, control, lane
    cost: Floats  # infinite where not even the start could be priced
    residual: Floats
    iterations: Floats
    history: Floats  # iteration, cost or residual, lane; NaN after a lane's last


class Searcher:
    def __init__(self, control: Control, stepping: Stepping, cancelled: NDArray[np.int64]) -> None:
        self.control, self.stepping, self.cancelled = control, stepping, cancelled
        self.program = program_for(control)
        self.function = compiled_for(self.program, "control.search_loop")
        self.width, self.has_thresholds = self.program.facts["width"], bool(self.program.facts["guards"])
        self.slots = np.array([self.program.inputs.index(leaf.name) for leaf in control.controls], np.int64)

    def each(self, values: Values, u: Floats, lower: Floats, upper: Floats, goal: Goal) -> SearchResult:
        """From the schedules `u`, within bounds for each control and lane."""
        results, scratch = [], _Scratch(self, len(u), goal.iterations)
        for lanes, count in self._blocks(u.shape[-1]):
            scratch.begin(u[..., lanes], lower[:, lanes], upper[:, lanes], goal)
            duties = search_memory.PASSES | search_memory.DESCENT | search_memory.CLASSIC * bool(goal.averaging)
            block, turns = _Block(self, values, lanes, goal), ROUND if self._kinked(goal) else goal.iterations + 1
            for turn in range(0, goal.iterations + 1, turns):
                before = scratch.work[search_memory.COST].copy()
                block.run(scratch, duties, turn, min(turns, goal.iterations + 1 - turn))
                if not block.goes_on(scratch.gained(before)):
                    break
            found = scratch.result(count)
            if not self._kinked(goal):
                results.append(found)
                continue
            for lane in range(count):
                own, alone = SearchResult(*(x[..., [lane]] for x in found)), np.full(self.width, lanes[lane])
                passes = partial(self._alone, values, alone, goal, scratch)
                results.append(
                    self._polished(own, passes, lower[:, alone], upper[:, alone], scratch.scale()[lane], goal)
                )
        longest = max(len(each.history) for each in results)
        results = [each._replace(history=_padded(each.history, longest)) for each in results]
        return SearchResult(*(np.concatenate(parts, -1) for parts in zip(*results, strict=True)))

    def adjoints(self, values: Values, u: Floats, goal: Goal) -> Floats:
        """The cost's slope by each state: node, state, lane."""
        scratch, results = _Scratch(self, len(u), 0), []
        for lanes, count in self._blocks(u.shape[-1]):
            scratch.trial[:] = u[..., lanes]
            _Block(self, values, lanes, goal).run(scratch, search_memory.PASSES)
            slopes = scratch.nodes[:, search_memory.HEAD :][:, : len(self.control.model.rates)]
            results.append(np.where(scratch.found[-1] < np.inf, slopes, np.nan)[..., :count])
        return np.concatenate(results, -1)

    def shared(
        self, values: Values, draws: int, u: Floats, lower: Floats, upper: Floats, goal: Goal, map_: Callable[..., Any]
    ) -> SearchResult:
        """One schedule for the mean cost of the draws. `u` has one lane, and the bounds one for each draw.

        A control whose bounds meet is held there, at a value that may differ between draws.
        """
        blocks = [(_Block(self, values, lanes, goal), lanes, count) for lanes, count in self._blocks(draws)]
        groups = [blocks[first : first + GROUP // self.width] for first in range(0, len(blocks), GROUP // self.width)]
        leader, own = _Block(self, values, blocks[0][1], goal), _Scratch(self, len(u), goal.iterations)
        spare: list[_Scratch] = []
        own.begin(u, lower[:, :1], upper[:, :1], goal)

        def total(group: list[tuple[_Block, Any, int]]) -> Floats:
            try:
                scratch = spare.pop()
            except IndexError:
                scratch = _Scratch(self, len(u), 0)
            sums = np.zeros_like(scratch.found)
            for block, lanes, count in group:
                np.clip(own.trial, lower[:, lanes], upper[:, lanes], scratch.trial)
                block.run(scratch, search_memory.PASSES)
                with np.errstate(invalid="ignore", over="ignore"):
                    sums[:, :count] += scratch.found[:, :count]
            spare.append(scratch)
            return sums.sum(1) / draws

        def passes(trial: Floats) -> Any:
            own.trial[:] = trial
            return sum(map_(total, groups))

        before = np.full(1, np.inf)
        for turn in range(goal.iterations + 1):
            own.found[:] = np.reshape(passes(own.trial), (-1, 1))
            leader.run(own, search_memory.DESCENT | search_memory.CLASSIC * bool(goal.averaging), turn)
            gaining = np.ones(self.width, bool)
            if self._kinked(goal) and turn % ROUND == ROUND - 1:
                gaining, before = own.gained(before), own.result(1).cost
            if not leader.goes_on(gaining):
                break
        return self._polished(own.result(1), passes, lower, upper, own.scale()[0], goal)

    def _kinked(self, goal: Goal) -> bool:
        return self.has_thresholds and not goal.averaging

    def _alone(self, values: Values, lanes: NDArray[np.intp], goal: Goal, scratch: "_Scratch", u: Floats) -> Floats:
        scratch.trial[:] = u
        _Block(self, values, lanes, goal).run(scratch, search_memory.PASSES)
        return scratch.found[:, 0].copy()

    def _polished(
        self,
        found: SearchResult,
        passes: Callable[[Floats], Floats],
        lower: Floats,
        upper: Floats,
        scale: float,
        goal: Goal,
    ) -> SearchResult:
        """Of one lane, whose bounds are the first."""
        if not (self._kinked(goal) and goal.polished and found.residual[0] > goal.tolerance):
            return found

        def flat(u: Floats) -> tuple[float, Floats, Floats]:
            rows = passes(u.reshape(found.u.shape))
            return rows[-1], rows[: u.size], rows[u.size : -1]

        bounds = np.tile([lower[:, 0], upper[:, 0]], len(found.u))
        least = search_memory.LEAST_BEND * scale / len(found.u) / np.maximum(np.ptp(bounds, 0), 1e-100) ** 2
        left = goal.iterations - int(found.iterations[0])
        u, later = polish(flat, found.u.ravel(), bounds, least, scale, AT_KINKS * goal.tolerance, left)
        history = np.concatenate([found.history[: int(found.iterations[0])], later[..., None]])
        return SearchResult(
            u.reshape(found.u.shape), history[-1, 0], history[-1, 1], np.array([len(history) - 1.0]), history
        )

    def _blocks(self, lanes: int) -> Iterable[tuple[NDArray[np.intp], int]]:
        """The last is filled up with copies."""
        for first in range(0, lanes, self.width):
            yield np.minimum(first + np.arange(self.width), lanes - 1), min(self.width, lanes - first)


class _Scratch:
    def __init__(self, searcher: Searcher, intervals: int, iterations: int) -> None:
        facts, width = searcher.program.facts, searcher.width
        size, self._controls = intervals * facts["controls"], facts["controls"]
        self.room = max(64, min(MOST_STEPS, TAPE_BYTES // (8 * 8 * facts["tape_rows"])))
        self.nodes = aligned(intervals + 1, search_memory.HEAD + facts["states"], width)
        self.mesh = np.empty((width, MOST_STEPS + intervals, search_memory.STEP))
        self.tape = aligned(self.room + 1, facts["tape_rows"], width)
        self.trial, self.found = aligned(intervals, facts["controls"], width), aligned(2 * size + 1, width)
        self._first = search_memory.SCALARS + search_memory.BOUNDS * facts["controls"]
        self.work = aligned(self._first + search_memory.SCHEDULES * size, width)
        self.history = aligned(iterations + 1, 2, width)

    def begin(self, u: Floats, lower: Floats, upper: Floats, goal: Goal) -> None:
        work, size = self.work, len(self.found) // 2
        work[: self._first + search_memory.DIRECTION * size] = 0
        work[search_memory.COST] = np.inf
        work[search_memory.RADIUS] = goal.radius
        work[search_memory.TOLERANCE] = goal.tolerance
        work[search_memory.GAIN] = goal.averaging or 1
        bounds = work[search_memory.SCALARS : self._first].reshape(search_memory.BOUNDS, self._controls, -1)
        bounds[search_memory.LOWER], bounds[search_memory.UPPER] = lower, upper
        self._best()[:] = self.trial[:] = np.clip(u, lower, upper)

    def result(self, count: int) -> SearchResult:
        cost, residual, turns = self.work[[search_memory.COST, search_memory.RESIDUAL, search_memory.TURNS], :count]
        history = self.history[: int(turns.max()) + 1, :, :count]
        history = np.where(np.arange(len(history))[:, None, None] <= turns, history, np.nan)
        return SearchResult(
            self._best()[..., :count].copy(), cost, np.where(cost < np.inf, residual, np.nan), turns, history
        )

    def scale(self) -> Floats:
        """Of which the residual is a share."""
        cost, stake = self.work[[search_memory.COST, search_memory.STAKE]]
        return np.minimum(abs(cost), search_memory.MOST_STAKES * stake) + search_memory.LEAST_STAKES * stake

    def gained(self, before: Any) -> NDArray[np.bool_]:
        return np.less(self.work[search_memory.COST] + STALLED * self.scale(), before)

    def _best(self) -> Floats:
        return self.work[self._first :][: len(self.found) // 2].reshape(self.trial.shape)


class _Block:
    def __init__(self, searcher: Searcher, values: Values, lanes: NDArray[np.intp], goal: Goal) -> None:
        stepping, self._searcher, self._steps = searcher.stepping, searcher, goal.steps
        settings = {"start": stepping.start, "end": stepping.end, "draw": -1}
        settings |= {"rtol": goal.looseness * stepping.rtol, "atol": goal.looseness * stepping.atol}
        inputs = chosen(values, lanes) | {leaf.name: 0.0 for leaf in searcher.control.controls}
        self._inflow = inflow(searcher.program, settings, inputs, len(lanes))

    def goes_on(self, lanes: NDArray[np.bool_]) -> bool:
        """Stop the other lanes, and tell whether any is left."""
        running = self._inflow[0][0, self._searcher.program.offsets["running"]]
        running[~lanes] = 0
        return bool(np.signbit(running).any())

    def run(self, scratch: _Scratch, duties: int, first_turn: int = 0, turns: int = 1) -> None:
        searcher = self._searcher
        steps = scratch.mesh, self._steps + len(scratch.trial), scratch.tape, scratch.room
        passes = searcher.slots, len(scratch.trial), scratch.nodes, *steps
        search = scratch.trial, scratch.found, scratch.work, scratch.history
        searcher.function(*self._inflow, *passes, *search, duties, first_turn, turns, searcher.cancelled)
        if searcher.cancelled[0]:
            raise InterruptedError("the run was cancelled")


def _padded(history: Floats, length: int) -> Floats:
    return np.concatenate([history, np.full((length - len(history), *history.shape[1:]), np.nan)])
