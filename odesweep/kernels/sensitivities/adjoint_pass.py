"""The routines that the adjoint loop calls, and launching it on a mesh."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, aligned
from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.linear_systems import LinearSystem
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import Equations, Program, assemble
from odesweep.kernels.codegen.routines import Routine
from odesweep.kernels.hybrid.automaton import automaton
from odesweep.kernels.hybrid.saltation import jump_cotangents, saltation
from odesweep.kernels.jit import cpu
from odesweep.kernels.solve.launch import Stepping, compiled_for, inflow
from odesweep.kernels.symbolic.derivatives import cotangents
from odesweep.kernels.symbolic.elimination import Entry
from odesweep.kernels.symbolic.events import ACTION
from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, reading, state, walk
from odesweep.kernels.symbolic.hoisting import constants, exact_nodes, regroup, reorder_sums
from odesweep.kernels.symbolic.problem import Problem

# A longer run is checkpointed, which costs one more forward pass.
# Its segments are short, to stay in the cache, until there are so many that the root of the steps is better.
TAPE_BYTES, SEGMENT_BYTES = 2**21, 2**18


@lru_cache(32)
def _program(problem: Problem, inputs: tuple[Node, ...]) -> Program:
    equations, routines, facts, _ = adjoint_parts(problem, inputs, Method.RK4)
    return assemble(equations, Method.RK4, methods.traits(Method.RK4, 1), routines, facts)


def adjoint_parts(
    problem: Problem, inputs: Sequence[Node], method: Method
) -> tuple[Equations, dict[str, Routine], dict[str, int], dict[str, list[int]]]:
    """Slopes are summed for the hoisted constants, and go on to the inputs once, at the end.

    For the Taylor method the rates come before the pullback's own results, so that the two share their work.
    """
    problem = automaton(problem)
    sides, distances, kicks = saltation(problem.rates, inputs)
    # Discrete states stay states here, so that the tape has them.
    equations = Equations(replace(problem, sides=sides, compartments=0), hoisting=False)
    jumping = [*equations.jumps.updates.values(), equations.jumps.distance]
    states, initial = equations.states, [problem.initial[leaf] for leaf in equations.states]
    weights = [state(f"adjoint of {leaf.name}") for leaf in states]
    live = reading([*equations.rates, *jumping], inputs)
    in_rates, in_jumps = ([node for node in constants(roots) if node in live] for roots in (equations.rates, jumping))
    system = equations.linear_system if method is Method.ROSENBROCK else None
    entries = _live_entries(system, inputs) if system else {}
    matrix = [*entries.values(), *system.drift] if system else []
    live = reading(matrix, inputs)
    in_matrix = [node for node in constants(matrix) if node in live]
    hoisted = list(dict.fromkeys([*in_rates, *in_jumps, *in_matrix, *constants([*distances, *problem.outputs])]))
    sums = [state(f"adjoint of constant {j}") for j in range(len(hoisted))]
    rates = _by_reciprocals(equations.rates)
    pullback = reorder_sums(
        regroup([*rates * (method is Method.TAYLOR), *cotangents(rates, weights, [*states, *in_rates])])
    )
    shifts = [sum((each * weight for each, weight in zip(kick, weights, strict=True)), ZERO) for kick in kicks]
    routines = {
        "pullback": Routine((*states, *weights), tuple(pullback)),
        "switch pullback": Routine(
            (*states, *sides.values(), *weights), tuple(cotangents(distances, shifts, [*states, *hoisted]))
        ),
        "jump pullback": Routine(
            (*states, *weights, ACTION),
            tuple(jump_cotangents(problem, weights, hoisted)) if equations.jumps.updates else (),
        ),
        "seed": Routine(states, tuple(cotangents(problem.outputs, [ONE], [*states, *hoisted]))),
        "gradient": Routine((*weights, *sums), tuple(cotangents([*initial, *hoisted], [*weights, *sums], inputs))),
    }
    facts = {
        "adjoint_rows": len(states) + len(hoisted),
        "pullback_reads": 2 * len(states),
        "pullback_rows": len(states) + len(in_rates),
        "switch_reads": 2 * len(states) + len(sides),
        "gradient_rows": len(inputs),
        "jump_pullback_reads": 2 * len(states) + 1,
        "tape_rows": 2 + 4 * len(states) + bool(equations.jumps.updates),
    }
    if not system:
        return equations, routines, facts, {}
    reads, size = [state(f"weight of entry {j}") for j in range(len(matrix))], len(system.rows)
    pulled = reorder_sums(regroup(cotangents(matrix, reads, [*states, *hoisted])))
    routines["jacobian pullback"] = Routine((*states, *reads), tuple(pulled))
    facts |= {"matrix_reads": len(states) + len(reads), "pair_rows": 8 * (len(states) + size)}
    ends = np.cumsum(np.bincount([i + 1 for i, _ in entries], minlength=size + 1)).tolist()
    return (
        equations,
        routines,
        facts,
        {"live ends": ends, "live columns": [cpu.register_width() * j for _, j in entries]},
    )


def _live_entries(system: LinearSystem, inputs: Sequence[Node]) -> dict[Entry, Node]:
    """Those of the Jacobian that depend on a state or an input, by rows."""
    entries = {(i, j): slope for i, row in enumerate(system.rows) for j, slope in row.items()}
    live = reading(entries.values(), [*system.states, *inputs])
    return {entry: slope for entry, slope in entries.items() if slope in live}


def _by_reciprocals(roots: Sequence[Node]) -> list[Node]:
    """With a * (1 / b) for a / b, the quotient and both its slopes share one division."""
    exact, new = exact_nodes(roots), dict[Node, Node]()
    for node in walk(roots):
        args = [new[arg] for arg in node.args]
        if node.static or not args or node in exact:
            new[node] = node
        else:
            new[node] = args[0] * (ONE / args[1]) if node.op == "div" and not args[1].static else apply(node.op, *args)
    return [new[root] for root in roots]


class AdjointPass:
    """The problem has only states and one output, and each of its switches in a state is latched."""

    def __init__(self, problem: Problem, inputs: Sequence[Node], stepping: Stepping) -> None:
        self._program = _program(problem, tuple(inputs))
        self._settings = {"start": stepping.start, "end": stepping.end, "draw": -1}
        self._function = compiled_for(self._program, "loops.adjoint")

    def run(
        self, values: Values, mesh: Floats, rows: NDArray[np.intp], parts: int, cancelled: NDArray[np.int64]
    ) -> Floats:
        """A row for the output, and one for its slope by each input.

        Each draw has one of the `rows` of the mesh: a number of intervals, and their ends. Each is `parts` steps.
        The mesh of a problem with jumps has a second plane, with the action of each interval.
        """
        draws, facts = len(rows), self._program.facts
        arguments = inflow(self._program, self._settings, values, draws)
        steps, lanes = parts * int(mesh[0, rows, 0].max()), arguments[2] * facts["width"]
        step_bytes = 8 * lanes * facts["tape_rows"]
        segment = (
            steps if steps * step_bytes <= TAPE_BYTES else max(SEGMENT_BYTES // step_bytes, math.isqrt(steps // 16), 1)
        )
        tape = aligned(segment, facts["tape_rows"], lanes)
        checkpoints = aligned(-(-steps // segment), facts["states"] + 1, lanes)
        results = np.empty((1 + facts["gradient_rows"], draws))
        places = rows * float(mesh.shape[2])
        self._function(*arguments, mesh[0], mesh[-1], places, parts, tape, segment, checkpoints, results, cancelled)
        if cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results
