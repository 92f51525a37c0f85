"""RK4 on a given mesh for each draw, and then its exact transpose backwards.

The forward pass puts each step's times and stage points on a tape. A run that is longer than the tape is
cut into segments, and each but the last is solved again from a checkpoint when the sweep reaches it.
Lanes with fewer steps than their neighbours end with steps of no length, which change nothing.
"""

from odesweep.kernels.jit.block import Block, evaluate, first_block, nth, scratch
from odesweep.kernels.jit.lanes import (
    Lanes,
    Pointer,
    Rows,
    any_of,
    as_rows,
    compiled,
    gather,
    is_set,
    larger,
    rarely,
    rows_from,
    scatter,
    smaller,
    where,
)
from odesweep.kernels.loops import jumps, state_switches
from odesweep.kernels.loops.lane_refill import Batch, load


@compiled
def adjoint(
    memory: Pointer,
    table: Pointer,
    count: int,
    draws: int,
    varied: Pointer,
    varied_count: int,
    columns: Pointer,
    mesh: Pointer,
    actions: Pointer,
    rows: Pointer,
    parts: int,
    tape_memory: Pointer,
    segment: int,
    checkpoint_memory: Pointer,
    results: Pointer,
    cancelled: Pointer,
) -> None:
    """From its place in `rows`, `mesh` has a draw's number of intervals and then their ends. Each is `parts` steps."""
    batch = Batch(draws, varied, varied_count, columns, mesh, 0, mesh, 0, results)
    first = first_block(memory, table)
    tape, checkpoints = as_rows(tape_memory, first), as_rows(checkpoint_memory, first)
    taken, n = 0, first.states
    while taken < draws:
        begin, steps = taken, 1
        for b in range(count):
            block = nth(first, b)
            taken = load(block, batch, taken)
            block.column = gather(rows, 0, larger(block.draw, 0.0))
        for draw in range(begin, taken):
            steps = max(steps, parts * int(mesh[int(rows[draw])]))
        last = (steps - 1) // segment
        for turn in range(2 * last + 1):  # up to the last segment, and down again
            if is_set(cancelled):
                return
            index = last - abs(last - turn)
            for b in range(count):
                block, saved = nth(first, b), rows_from(checkpoints, (index * count + b) * (n + 1))
                if turn <= last:
                    copy(block.y0, rows_from(saved, 1), n)
                    saved[0] = block.t0
                else:
                    copy(rows_from(saved, 1), block.y0, n)
                    block.t0 = saved[0]
            length = min(segment, steps - index * segment)
            interval, part = index * segment // parts, index * segment % parts
            for k in range(length):
                part += 1
                for b in range(count):
                    _aim(nth(first, b), mesh, interval, part, parts, k == 0)
                    if first.jumps:
                        _recall(nth(first, b), actions, interval, part)
                interval, part = (interval + 1, 0) if part == parts else (interval, part)
                forward(first, count, rows_from(tape, k * count * first.tape_rows))
            for b in range(count if turn == last else 0):
                seed(nth(first, b), batch)
            for k in range(length if turn >= last else 0):
                _backward(first, count, rows_from(tape, (length - 1 - k) * count * first.tape_rows))
        for b in range(count):
            finish(nth(first, b), batch)


@compiled
def _aim(block: Block, mesh: Pointer, interval: int, part: int, parts: int, anew: bool) -> None:
    """Set t1. Here `column` is the draw's place, `review` its count, and `resume` and `stop` the interval's ends."""
    if anew:
        block.review = gather(mesh, 0, block.column)
        block.resume = gather(mesh, 1, block.column + smaller(block.review, interval))
    elif part == 1:
        block.resume = block.stop
    if anew or part == 1:
        block.stop = gather(mesh, 1, block.column + smaller(block.review, interval + 1))
    block.t1 = block.stop if part == parts else block.resume + part / parts * (block.stop - block.resume)


@compiled
def _recall(block: Block, actions: Pointer, interval: int, part: int) -> None:
    action = gather(actions, 1, block.column + smaller(block.review, interval))
    block.action = where((block.review > interval) & (part == 1), action, 0.0)


@compiled
def copy(source: Rows, target: Rows, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@compiled
def forward(first: Block, count: int, tape: Rows) -> None:
    """A block's record has t0, t1 and the four stage points, and last any action. A step with one has no length.

    Stores limit the speed, so the slopes are not kept: each is in the difference of its stage point from y0.
    """
    n, k = first.states, scratch(first, "states")
    for b in range(count):
        block, record = nth(first, b), rows_from(tape, b * first.tape_rows)
        record[0], record[1], h = block.t0, block.t1, block.t1 - block.t0
        evaluate(block, "rates", block.t0, block.y0, k)
        for i in range(n):
            y = block.y0[i]
            record[2 + i], record[2 + n + i] = y, y + 0.5 * h * k[i]
    _middle(first, count, tape, 1, 0.5)
    _middle(first, count, tape, 2, 1.0)
    for b in range(count):
        block, points = nth(first, b), rows_from(tape, b * first.tape_rows + 2)
        evaluate(block, "rates", block.t1, rows_from(points, 3 * n), k)
        sixth = (block.t1 - block.t0) * (1 / 6)
        for i in range(n):
            y = points[i]
            rise = (points[n + i] - y) + (points[3 * n + i] - y) + 2.0 * (points[2 * n + i] - y)
            later = y + (1 / 3) * rise + sixth * k[i]
            block.y0[i] = where(sixth == 0.0, y, later) if block.jumps else later
        block.t0 = block.t1
        if block.jumps:
            points[4 * n] = block.action
            if any_of(block.action != 0.0):
                jumps.replay(block)


@compiled
def _middle(first: Block, count: int, tape: Rows, stage: int, reach: float) -> None:
    n, k = first.states, scratch(first, "states")
    for b in range(count):
        block, point = nth(first, b), rows_from(tape, b * first.tape_rows + 2 + stage * n)
        h = block.t1 - block.t0
        evaluate(block, "rates", block.t0 + 0.5 * h, point, k)
        for i in range(n):
            point[n + i] = block.y0[i] + reach * h * k[i]


@compiled
def _backward(first: Block, count: int, tape: Rows) -> None:
    for b in range(count):
        block, record = nth(first, b), rows_from(tape, b * first.tape_rows)
        over_jump(block, record)
        if block.sides:
            over_switch(block, record, rows_from(record, 2))
        pull_step(block, record)


@compiled
def pull_step(block: Block, record: Rows) -> None:
    """The stage points are known, so a block's stages overlap by themselves, and its sums stay in registers."""
    pulled, sums, h = scratch(block, "pullback_rows"), scratch(block, "pullback_rows"), record[1] - record[0]
    _pull(block, record, 3, record[1], h * (1 / 6), h, pulled, sums)
    _pull(block, record, 2, record[0] + 0.5 * h, h * (1 / 3), h, pulled, sums)
    _pull(block, record, 1, record[0] + 0.5 * h, h * (1 / 3), 0.5 * h, pulled, sums)
    _pull(block, record, 0, record[0], h * (1 / 6), 0.5 * h, pulled, sums)


@compiled
def _pull(
    block: Block, record: Rows, stage: int, t: Lanes, weight: Lanes, reach: Lanes, pulled: Rows, sums: Rows
) -> None:
    """Through one stage. `pulled` comes with the slopes by the later stage's point."""
    n, reads = block.states, scratch(block, "pullback_reads")
    for i in range(n):
        own = weight * block.adjoint[i]
        reads[i], reads[n + i] = record[2 + stage * n + i], own if stage == 3 else own + reach * pulled[i]
    evaluate(block, "pullback", t, reads, pulled)
    for j in range(block.pullback_rows):
        total = (block.adjoint[j] if stage == 3 else sums[j]) + pulled[j]
        if stage:
            sums[j] = total
        elif block.jumps:  # between two jumps at one instant the rates need not make sense
            block.adjoint[j] = where(record[0] == record[1], block.adjoint[j], total)
        else:
            block.adjoint[j] = total


@compiled
def over_switch(block: Block, record: Rows, y_later: Rows) -> None:
    reads, pulled, y = scratch(block, "switch_reads"), scratch(block, "adjoint_rows"), rows_from(record, 2)
    mask = state_switches.crossed(block, record[0], y, record[1], y_later, reads)
    if block.jumps:
        mask &= record[block.tape_rows - 1] == 0.0
    if any_of(mask):
        copy(block.adjoint, rows_from(reads, block.reset_reads), block.states)
        evaluate(block, "switch pullback", record[0], reads, pulled)
        for j in range(block.adjoint_rows):
            block.adjoint[j] += where(mask, pulled[j], 0.0)


@compiled
def over_jump(block: Block, record: Rows) -> None:
    if block.jumps and any_of(record[block.tape_rows - 1] != 0.0):
        _pull_jump(block, record, record[block.tape_rows - 1])


@compiled
def _pull_jump(block: Block, record: Rows, action: Lanes) -> None:
    rarely()
    reads, pulled, n = scratch(block, "jump_pullback_reads"), scratch(block, "adjoint_rows"), block.states
    for i in range(n):
        reads[i], reads[n + i] = record[2 + i], block.adjoint[i]
    reads[2 * n] = action
    evaluate(block, "jump pullback", record[0], reads, pulled)
    for j in range(block.adjoint_rows):
        block.adjoint[j] = where(action != 0.0, pulled[j] if j < n else block.adjoint[j] + pulled[j], block.adjoint[j])


@compiled
def seed(block: Block, batch: Batch) -> None:
    value = scratch(block, 1)
    evaluate(block, "outputs", block.end, block.y0, value)
    scatter(batch.results, 0, block.draw, value[0], block.loaded)
    evaluate(block, "seed", block.end, block.y0, block.adjoint)


@compiled
def finish(block: Block, batch: Batch) -> None:
    gradient = scratch(block, "gradient_rows")
    evaluate(block, "gradient", block.start, block.adjoint, gradient)
    for j in range(block.gradient_rows):
        scatter(batch.results, (1 + j) * batch.draws, block.draw, gradient[j], block.loaded)
    block.loaded = block.running = block.running & False
