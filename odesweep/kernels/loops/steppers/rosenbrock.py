"""Steinebach's Rodas5P, for stiff draws: order 5, L-stable, with the exact Jacobian.

Eight stages share one factorisation, the last stage is the error estimate, and the interpolant has
order 4.
"""

from odesweep.kernels.jit.block import Block, evaluate, fill, nth, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Rows,
    any_of,
    apart,
    compiled,
    int64,
    plain,
    rows_from,
    weighed,
    where,
    worse,
)
from odesweep.kernels.loops import interpolant
from odesweep.kernels.loops.steppers import lost_damping
from odesweep.kernels.loops.steppers.linear_algebra import factorise, is_poor, solve
from odesweep.kernels.loops.steppers.tableaus import (
    RODAS_ARGUMENTS,
    RODAS_COUPLING,
    RODAS_DRIFT,
    RODAS_GAMMA,
    RODAS_INTERPOLANT,
    RODAS_TIMES,
)

PARTS = 2
STAGES = 8
# Padded to one type, so that Numba compiles one function for all stages.
A1, A2, A3, A4, A5 = ((*row, *[0.0] * (STAGES - len(row))) for row in RODAS_ARGUMENTS[1:6])
C1, C2, C3, C4, C5, C6, C7 = ((*row, *[0.0] * (STAGES - len(row))) for row in RODAS_COUPLING[1:])
D1, D2, D3 = RODAS_INTERPOLANT
BULGE = tuple(a / 4 + b / 8 + c / 16 for a, b, c in zip(*RODAS_INTERPOLANT, strict=True))
# How much larger the error can be between the two probes than at them.
BETWEEN_PROBES = 2.0
DAMPED = 1e3
# The error given to a step with a poor pivot, which about halves it.
SPOILT = 20.0


@compiled
def attempt(first: Block, count: int) -> None:
    for b in range(count):
        block = nth(first, b)
        factorise(block, block.t0, block.y0, shift(block))
    for stage in range(STAGES):
        for b in range(count):
            take_stage(nth(first, b), stage)
    for b in range(count):
        _finish(nth(first, b))


@compiled
def length(block: Block) -> Lanes:
    """Of the step, but never zero, which it is at a switch that lies on the start or the end."""
    h = block.t1 - block.t0
    return where(h > 0.0, h, 1e-100)


@compiled
def shift(block: Block) -> Lanes:
    return 1.0 / (RODAS_GAMMA * length(block))


@compiled
def time_of(block: Block, stage: int) -> Lanes:
    return block.t1 if RODAS_TIMES[stage] == 1.0 else block.t0 + RODAS_TIMES[stage] * length(block)


@compiled
def respond(block: Block, rates: Rows) -> None:
    x = scratch(block, "stage_size")
    for i in range(block.states):
        x[i] = rates[i] * (1 / RODAS_GAMMA)
    solve(block, x)
    for i in range(block.states):
        rates[i] = x[i]


@compiled
def take_stage(block: Block, stage: int) -> None:
    """Leaves the point at which the rates were taken in y1."""
    n, h, f = block.states, length(block), scratch(block, "states")
    x = rows_from(plain(block.stages), stage * block.stage_size)
    if stage:
        _combine(block, stage, 1.0 / h)
        evaluate(block, "rates", time_of(block, stage), block.y1, f)
        for i in range(n):
            x[i] += f[i]
    else:
        for i in range(n):
            x[i] = block.f0[i]
    if RODAS_DRIFT[stage] != 0.0:
        for i in range(block.drifts):
            x[i] += RODAS_DRIFT[stage] * h * block.matrix[block.drift_row + i]
    solve(block, x)


@compiled
def _combine(block: Block, stage: int, rate: Lanes) -> None:
    """A loop for each stage, in which the weights are constants and the sums stay in registers."""
    apart()
    if stage == 1:
        _sums(block, int64(1), A1, C1, rate)
    elif stage == 2:
        _sums(block, int64(2), A2, C2, rate)
    elif stage == 3:
        _sums(block, int64(3), A3, C3, rate)
    elif stage == 4:
        _sums(block, int64(4), A4, C4, rate)
    elif stage == 5:
        _sums(block, int64(5), A5, C5, rate)
    elif stage == 6:
        _sums(block, int64(6), A5, C6, rate)
    else:
        _sums(block, int64(7), A5, C7, rate)


@compiled
def _sums(block: Block, stage: int, arguments: tuple[float, ...], coupling: tuple[float, ...], rate: Lanes) -> None:
    stages, size, y0, y1 = plain(block.stages), block.stage_size, block.y0, plain(block.y1)
    for i in range(block.states):
        own = rows_from(stages, i)
        # Each of the last two points is the one before it plus its stage.
        y = y0[i] + weighed(own, size, arguments, stage) if stage < 6 else y1[i] + own[(stage - 1) * size]
        y1[i], own[stage * size] = y, rate * weighed(own, size, coupling, stage)


@compiled
def _finish(block: Block) -> None:
    n, worst, last = block.states, fill(block, 0.0), rows_from(block.stages, (STAGES - 1) * block.stage_size)
    block.expanded &= False
    for i in range(n):
        block.y1[i] += last[i]
    evaluate(block, "rates", block.t1, block.y1, block.f1)
    for i in range(n):
        worst = worse(worst, interpolant.share(block, i, last[i] + 0.0 * block.f1[i]))
    always = block.steep + block.tracked_rows > 0
    looked_into = block.running & ((block.next_kept < block.t1) | always)
    for j in range(block.samples):
        looked_into |= block.sample_times[j] < block.t1
    if (always or block.kept or block.samples) and any_of(looked_into):
        worst = where(looked_into, worse(worst, _error_inside(block)), worst)
    worst = where(is_poor(block, shift(block)), worse(worst, SPOILT), worst)
    if any_of(block.held > 0.0):
        # A step that is long for a state's growth damps it, unseen under its floor. The pivot is then negative.
        for i in range(block.paired if block.paired else n):
            damped = (block.matrix[i] < 0.0) & (block.y0[i] != 0.0) & (abs(block.y0[i]) < DAMPED * block.held)
            worst = where(damped, worse(worst, DAMPED), worst)
    worst = worse(worst, lost_damping.hidden_error(block, block.running & (worst <= 1.0), shift(block)))
    block.error = where(block.t1 > block.t0, worst, 0.0)


@compiled
def _error_inside(block: Block) -> Lanes:
    # A stiff state is right at the end of a step however long, but need not be in between. Put through
    # the same matrix, the defect is the interpolant's error in the stiff states and the step's in the rest.
    expand(block)
    n, worst = block.states, fill(block, 0.0)
    misses, rate = scratch(block, "stage_size"), 1.0 / length(block)
    for probe in range(2):
        interpolant.defect(block, fill(block, abs(probe - interpolant.PROBE)), misses)
        solve(block, misses)
        for i in range(n):
            worst = worse(
                worst,
                interpolant.share(block, i, misses[i] * rate) * (1 / RODAS_GAMMA if block.rough else BETWEEN_PROBES),
            )
        if block.steep:
            for i in range(block.paired if block.paired else n):
                worst = worse(worst, lost_damping.share_if_clamped(block, i, misses[i] * shift(block), shift(block)))
    return worst


@compiled
def middle(block: Block, y: Rows) -> None:
    for i in range(block.states):
        y[i] = 0.5 * (block.y0[i] + block.y1[i]) + weighed(rows_from(block.stages, i), block.stage_size, BULGE, STAGES)


@compiled
def expand(block: Block) -> None:
    if not any_of(block.expanded):
        _expand(block)


@compiled
def _expand(block: Block) -> None:
    apart()
    block.expanded = block.rtol > 0.0
    n = block.states
    interpolant.across_step(block)
    for i in range(n):
        own, size = rows_from(block.stages, i), block.stage_size
        d1, d2, d3 = weighed(own, size, D1, STAGES), weighed(own, size, D2, STAGES), weighed(own, size, D3, STAGES)
        block.polynomial[i] = block.y1[i] - block.y0[i] + d1
        block.polynomial[n + i] = d2 - d1
        block.polynomial[2 * n + i] = d3 - d2
        block.polynomial[3 * n + i] = -d3
