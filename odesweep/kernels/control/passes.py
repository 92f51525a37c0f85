"""The cost of a schedule by RK4, and its gradient by the adjoint of the same steps.

Within an interval the controls are inputs like any other, so their constants are hoisted. Steps are only ever halved
or doubled. So a small change in the schedule seldom changes them, and the cost is as smooth as its gradient says.
"""

import math
from typing import NamedTuple

from odesweep.kernels.control.search_memory import HEAD, STEP
from odesweep.kernels.jit.block import Block, evaluate, fill, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Mask,
    Pointer,
    Rows,
    any_of,
    compiled,
    gather,
    lane_numbers,
    larger,
    rarely,
    rows_from,
    scatter,
    smaller,
    where,
)
from odesweep.kernels.loops import adjoint, floors, jumps, state_switches, step_limits
from odesweep.kernels.loops.adaptive import STRETCH, STRUGGLING, find_stop
from odesweep.kernels.loops.steppers import rk4

# A step times the fastest rate stays below this. The error test alone would let the adjoint grow unseen.
STABLE = 2.5
# A step is doubled only if that leaves its error, 16 times as large, well within the tolerance.
SLACK = 1 / 40
SMALLEST_SHARE = 2.0**-40
_WHOLE = 1.5 * 2**52


class Track(NamedTuple):
    slots: Pointer  # which input each control is
    intervals: int
    nodes: Rows  # for the start of each interval and the end: the place in the mesh, the time, and the states
    mesh: Pointer  # for each lane, its steps
    most_steps: int
    tape: Rows  # for the steps of one interval
    room: int  # how many those may be


@compiled
def cost(block: Block, track: Track, u: Rows) -> Lanes:
    """Infinite where the steps run out."""
    evaluate(block, "initial", block.start, block.inputs, block.y0)
    block.t0, block.stop, alive = block.start, block.end, block.running
    block.column, block.wanted = lane_numbers(block) * (STEP * track.most_steps), fill(block, 1.0)
    if block.jumps:
        block.status = fill(block, 0.0)
        jumps.reset(block, alive)
    find_stop(block, alive)
    floors.reset(block, alive)
    block.streak = fill(block, 0.0)
    span, last = block.end - block.start, block.column + STEP * track.most_steps
    for k in range(track.intervals):
        node = rows_from(track.nodes, k * (HEAD + block.states))
        node[0], node[1] = block.column, block.t0
        adjoint.copy(block.y0, rows_from(node, HEAD), block.states)
        _hold(block, track, rows_from(u, k * block.controls))
        finish = block.end if k + 1 == track.intervals else block.start + span * ((k + 1) / track.intervals)
        full = smaller(last, block.column + STEP * track.room)
        alive = _cross(block, track, finish, alive, full)
        if block.jumps and k + 1 == track.intervals:
            alive &= ~_make_jumps(block, track, alive, full)
    track.nodes[track.intervals * (HEAD + block.states)] = block.column
    value = scratch(block, 1)
    evaluate(block, "outputs", block.end, block.y0, value)
    return where(alive & (abs(value[0]) < math.inf), value[0], math.inf)


@compiled
def slopes(block: Block, track: Track, u: Rows, mask: Mask, g: Rows, bend: Rows) -> None:
    """After `cost`, for the lanes in the mask. The adjoint takes the place of the states in the nodes.

    `bend` gets each control's own second derivative of the Hamiltonian, times the interval's length.
    """
    n, m, length = block.states, block.controls, (block.end - block.start) * (1 / track.intervals)
    reads = scratch(block, "pullback_reads")
    evaluate(block, "seed", block.end, block.y0, block.adjoint)
    adjoint.copy(block.adjoint, rows_from(track.nodes, track.intervals * (HEAD + n) + HEAD), n)
    for back in range(track.intervals):
        k = track.intervals - 1 - back
        node = rows_from(track.nodes, k * (HEAD + n))
        _hold(block, track, rows_from(u, k * m))
        for j in range(n, block.adjoint_rows):
            block.adjoint[j] = 0.0
        steps = _record(block, track, node, mask)
        for step in range(steps):
            record = rows_from(track.tape, (steps - 1 - step) * block.tape_rows)
            adjoint.over_jump(block, record)
            if block.sides:
                adjoint.over_switch(block, record, rows_from(record, block.tape_rows + 2))
            adjoint.pull_step(block, record)
        evaluate(block, "gradient", block.start, block.adjoint, rows_from(g, k * m))
        for i in range(n):
            reads[i], reads[n + i], node[HEAD + i] = node[HEAD + i], block.adjoint[i], block.adjoint[i]
        evaluate(block, "bend", node[1], reads, rows_from(bend, k * m))
        for j in range(k * m, k * m + m):
            bend[j] = where((bend[j] > 0.0) & (bend[j] < math.inf), bend[j] * length, 0.0)


@compiled
def _hold(block: Block, track: Track, u: Rows) -> None:
    for j in range(block.controls):
        block.inputs[track.slots[j]] = u[j]
    evaluate(block, "constants", block.start, block.inputs, block.constants)


@compiled
def _cross(block: Block, track: Track, finish: Lanes, alive: Mask, full: Lanes) -> Mask:
    """Gives the lanes that arrive. `wanted` is the step as a share of the longest that is stable."""
    length, rate = (block.end - block.start) * (1 / track.intervals), scratch(block, 1)
    going, fresh = alive & (block.t0 < finish), alive
    # What is due where two intervals meet, but for rounding, comes under the later one's controls.
    gap = 2.0 * floors.least_gap(block) if block.jumps else fill(block, 0.0)
    while True:
        if block.jumps and any_of(fresh & going):
            alive &= ~_make_jumps(block, track, fresh & going, full)
        alive &= ~going | ((block.column < full) & (block.wanted >= SMALLEST_SHARE))
        going &= alive
        if not any_of(going):
            return alive
        if any_of(fresh):
            evaluate(block, "rates", block.t0, block.y0, block.f1)
            for i in range(block.states):
                block.f0[i] = where(fresh, block.f1[i], block.f0[i])
            floors.at_start(block, fresh)
        if block.guards:
            evaluate(block, "watched", block.t0, block.y0, block.before)
        evaluate(block, "fastest", block.t0, block.y0, rate)
        parts = larger((where(rate[0] < math.inf, rate[0], 0.0) * length * (1 / STABLE) + 0.499 + _WHOLE) - _WHOLE, 1.0)
        h, target = block.wanted * length / parts, smaller(finish, block.stop)
        block.t1 = where(block.t0 + STRETCH * h >= target, target, block.t0 + h)
        rk4.attempt(block, 1)
        error = where(state_switches.overstepped(block), math.inf, block.error) if block.rough else block.error
        error = step_limits.applied(block, error)
        good = going & (error <= 1.0)
        block.streak = where(going, where(good | (block.streak >= STRUGGLING), 0.0, block.streak + 1.0), block.streak)
        if any_of(going & (block.streak >= STRUGGLING)):
            floors.reconsider(block, going & (block.streak >= STRUGGLING), h)
        floors.withdraw(block, good)
        block.wanted *= where(good, where((error < SLACK) & (block.wanted < 1.0), 2.0, 1.0), where(going, 0.5, 1.0))
        if block.jumps:
            jumps.arrive(block, good)
        _note(block, track, good, block.t1, fill(block, 0.0))
        block.t0 = where(good, block.t1, block.t0)
        for i in range(block.states):
            block.y0[i], block.f0[i] = where(good, block.y1[i], block.y0[i]), where(good, block.f1[i], block.f0[i])
        fresh = good & (block.t0 >= block.stop) & (block.stop < block.end)
        if (block.knots or block.switched or block.jumps) and any_of(fresh):
            block.t0 = where(fresh, block.resume, block.t0)
            find_stop(block, fresh)
        going &= block.t0 < finish - gap


@compiled
def _note(block: Block, track: Track, mask: Mask, t1: Lanes, action: Lanes) -> None:
    scatter(track.mesh, 0, block.column, block.t0, mask)
    scatter(track.mesh, 1, block.column, t1, mask)
    if block.jumps:
        scatter(track.mesh, 2, block.column, action, mask)
    block.column += where(mask, STEP, 0.0)


@compiled
def _make_jumps(block: Block, track: Track, mask: Mask, full: Lanes) -> Mask:
    """Gives the lanes that cannot go on."""
    rarely()
    acting, acted = mask, mask & False
    while any_of(acting):
        acting = jumps.act(block, acting & (block.column < full))
        _note(block, track, acting, block.t0, block.action)
        acted |= acting
    if any_of(acted):
        find_stop(block, acted)
    return mask & ((block.status != 0.0) | (block.column >= full))


@compiled
def _record(block: Block, track: Track, node: Rows, mask: Mask) -> int:
    """An interval's steps again, on the tape. Gives their number, and puts the last states after them."""
    adjoint.copy(rows_from(node, HEAD), block.y0, block.states)
    steps, place, block.t0 = 0, node[0], node[1]
    last = where(mask, node[HEAD + block.states], 0.0)
    while any_of(place < last):
        going = place < last
        index = where(going, place, 0.0)
        block.t0 = where(going, gather(track.mesh, 0, index), block.t0)
        block.t1 = where(going, gather(track.mesh, 1, index), block.t0)
        if block.jumps:
            block.action = where(going, gather(track.mesh, 2, index), 0.0)
        adjoint.forward(block, 1, rows_from(track.tape, steps * block.tape_rows))
        steps, place = steps + 1, place + STEP
    if block.sides:
        adjoint.copy(block.y0, rows_from(track.tape, steps * block.tape_rows + 2), block.states)
    return steps
