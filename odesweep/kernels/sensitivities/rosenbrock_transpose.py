"""The exact transpose of a Rosenbrock step. It takes the step again, and then goes back with the same factors."""

from odesweep.kernels.jit.block import Block, evaluate, indices, scratch
from odesweep.kernels.jit.lanes import Lanes, Rows, apart, at, compiled, int64, rows_from, weighed, where
from odesweep.kernels.loops.steppers.linear_algebra import factorise, solve_transposed
from odesweep.kernels.loops.steppers.rosenbrock import STAGES, length, shift, take_stage, time_of
from odesweep.kernels.loops.steppers.tableaus import RODAS_ARGUMENTS, RODAS_COUPLING, RODAS_DRIFT

# For each stage, its weights in the later ones.
(A0, A1, A2, A3, A4, A5, A6), (C0, C1, C2, C3, C4, C5, C6) = (
    [(*(row[j] for row in table[j + 1 :]), *[0.0] * (j + 1)) for j in range(STAGES - 1)]
    for table in (RODAS_ARGUMENTS, RODAS_COUPLING)
)
EVEN = (1.0,) * STAGES


@compiled
def pull_step(block: Block, record: Rows) -> None:
    """For each stage, `pairs` has its point and then the weight of its rates. The point gives way to its own weight."""
    n, pairs, pulled = block.states, scratch(block, "pair_rows"), scratch(block, "adjoint_rows")
    size, moves = n + block.unknowns, record[1] > record[0]
    block.t0, block.t1 = record[0], record[1]
    for i in range(n):
        block.y0[i] = block.y1[i] = record[2 + i]
    evaluate(block, "rates", block.t0, block.y0, block.f0)
    factorise(block, block.t0, block.y0, shift(block))
    for stage in range(STAGES):
        take_stage(block, stage)
        for i in range(n):
            pairs[stage * size + i] = block.y1[i]
    for stage in range(STAGES - 1, -1, -1):
        own = rows_from(pairs, stage * size)
        _combine(block, stage, own, 1.0 / length(block))
        solve_transposed(block, rows_from(own, n))
        evaluate(block, "pullback", time_of(block, stage), own, pulled)
        for i in range(n):
            own[i] = pulled[i]
        for i in range(n if stage == STAGES - 1 else 0):  # the result is the last point plus its stage
            own[i] += block.adjoint[i]
        for j in range(n, block.pullback_rows):
            block.adjoint[j] += where(moves, pulled[j], 0.0)
    _pull_matrix(block, rows_from(pairs, n), pulled)
    for i in range(n):
        block.adjoint[i] = where(moves, pulled[i] + weighed(rows_from(pairs, i), size, EVEN, STAGES), block.adjoint[i])
    for j in range(n, block.adjoint_rows):
        block.adjoint[j] += where(moves, pulled[j], 0.0)


@compiled
def _combine(block: Block, stage: int, own: Rows, rate: Lanes) -> None:
    apart()
    if stage == 0:
        _sums(block, int64(7), A0, C0, own, rate)
    elif stage == 1:
        _sums(block, int64(6), A1, C1, own, rate)
    elif stage == 2:
        _sums(block, int64(5), A2, C2, own, rate)
    elif stage == 3:
        _sums(block, int64(4), A3, C3, own, rate)
    elif stage == 4:
        _sums(block, int64(3), A4, C4, own, rate)
    elif stage == 5:
        _sums(block, int64(2), A5, C5, own, rate)
    elif stage == 6:
        _sums(block, int64(1), A6, C6, own, rate)
    else:
        for i in range(block.states):
            own[block.states + i] = block.adjoint[i]


@compiled
def _sums(
    block: Block, later: int, arguments: tuple[float, ...], coupling: tuple[float, ...], own: Rows, rate: Lanes
) -> None:
    n, size = block.states, block.states + block.unknowns
    for i in range(n):
        points, rates = rows_from(own, size + i), rows_from(own, size + n + i)
        own[n + i] = weighed(points, size, arguments, later) + rate * weighed(rates, size, coupling, later)


@compiled
def _pull_matrix(block: Block, weights: Rows, pulled: Rows) -> None:
    """The matrix and the slopes by time depend on y0 and the constants too. All stages share one pullback of them."""
    apart()
    reads, ends, columns = scratch(block, "matrix_reads"), indices(block, "live ends"), indices(block, "live columns")
    n, size, step = block.states, block.states + block.unknowns, block.stage_size
    for i in range(n):
        reads[i] = block.y0[i]
    for i in range(block.unknowns):
        a, b, c, d = weights[i], weights[size + i], weights[2 * size + i], weights[3 * size + i]
        e, f, g, h = weights[4 * size + i], weights[5 * size + i], weights[6 * size + i], weights[7 * size + i]
        for entry in range(int64(ends[i]), int64(ends[i + 1])):
            k = at(block.stages, columns[entry])
            early = a * k[0] + b * k[step] + c * k[2 * step] + d * k[3 * step]
            reads[n + entry] = early + e * k[4 * step] + f * k[5 * step] + g * k[6 * step] + h * k[7 * step]
    for i in range(block.drifts):
        reads[n + ends[block.unknowns] + i] = length(block) * weighed(rows_from(weights, i), size, RODAS_DRIFT, 5)
    evaluate(block, "jacobian pullback", block.t0, reads, pulled)
