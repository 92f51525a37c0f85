"""Runs the compiled search, for each lane alone or for one schedule that all share. Lanes are the last axis."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import INTEGERS, REALS, Floats, Values, aligned, chosen
from odesweep.kernels.control import search_memory
from odesweep.kernels.control.routines import Control, program_for
from odesweep.kernels.solve.launch import Stepping, compiled_for, inflow

# The most steps in all, and the most memory for the tape of one interval's. Only what is used is ever touched.
MOST_STEPS, TAPE_BYTES = 2**18, 2**27
# The draws whose gradients are summed on one thread. It is fixed, so the sum does not depend on the threads.
GROUP = 64

_KINDS: list[Any] = [INTEGERS, int, REALS, REALS, int, REALS, int, REALS, REALS, REALS, REALS, int, int, int, INTEGERS]


@dataclass(frozen=True)
class Goal:
    """When one stage of a search stops, and how finely it steps."""

    tolerance: float
    iterations: int
    looseness: float  # of the steps' error test, against the solver's tolerances
    radius: float  # of the first move, as a share of each control's range
    averaging: float = 0  # the weight of the new controls in the classic sweep, and 0 for L-BFGS
    steps: int = MOST_STEPS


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
        self.function = compiled_for(self.program, "control.search_loop", _KINDS)
        self.width = self.program.facts["width"]
        self.slots = np.array([self.program.inputs.index(leaf.name) for leaf in control.controls], np.int64)

    def each(self, values: Values, u: Floats, lower: Floats, upper: Floats, goal: Goal) -> SearchResult:
        """From the schedules `u`, within bounds for each control and lane."""
        results, scratch = [], _Scratch(self, len(u), goal.iterations)
        for lanes, count in self._blocks(u.shape[-1]):
            scratch.begin(u[..., lanes], lower[:, lanes], upper[:, lanes], goal)
            duties = search_memory.PASSES | search_memory.DESCENT | search_memory.CLASSIC * bool(goal.averaging)
            _Block(self, values, lanes, goal).run(scratch, duties, 0, goal.iterations + 1)
            results.append(scratch.result(count))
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

        for turn in range(goal.iterations + 1):
            own.found[:] = np.reshape(sum(map_(total, groups)), (-1, 1))
            leader.run(own, search_memory.DESCENT | search_memory.CLASSIC * bool(goal.averaging), turn)
            if not leader.running:
                break
        return own.result(1)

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

    def _best(self) -> Floats:
        return self.work[self._first :][: len(self.found) // 2].reshape(self.trial.shape)


class _Block:
    def __init__(self, searcher: Searcher, values: Values, lanes: NDArray[np.intp], goal: Goal) -> None:
        stepping, self._searcher, self._steps = searcher.stepping, searcher, goal.steps
        settings = {"start": stepping.start, "end": stepping.end, "draw": -1}
        settings |= {"rtol": goal.looseness * stepping.rtol, "atol": goal.looseness * stepping.atol}
        inputs = chosen(values, lanes) | {leaf.name: 0.0 for leaf in searcher.control.controls}
        self._inflow = inflow(searcher.program, settings, inputs, len(lanes))

    @property
    def running(self) -> bool:
        return bool(np.signbit(self._inflow[0][0, self._searcher.program.offsets["running"]]).any())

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
