"""The routines that the adjoint loop calls, and launching it on a mesh."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels import methods
from odesweep.kernels.derivatives import cotangents
from odesweep.kernels.graph import ONE, ZERO, Node, state
from odesweep.kernels.hoisting import constants, regroup, reorder_sums
from odesweep.kernels.launch import INTEGERS, REALS, Floats, Stepping, Values, aligned, compiled_for, inflow
from odesweep.kernels.methods import Method
from odesweep.kernels.problem import Problem
from odesweep.kernels.program import Equations, Program, Routine, assemble
from odesweep.kernels.sensitivities.saltation import saltation

# A longer run is checkpointed, which costs one more forward pass. The tape then grows with the root of the steps.
TAPE_BYTES = 2**23


@lru_cache(32)
def _program(problem: Problem, inputs: tuple[Node, ...]) -> Program:
    """Slopes are summed for the hoisted constants, and go on to the inputs once, at the end."""
    sides, distances, kicks = saltation(problem.rates, inputs)
    equations = Equations(Problem(problem.initial, problem.rates, problem.outputs, sides=sides))
    states, initial = equations.states, [problem.initial[leaf] for leaf in equations.states]
    weights = [state(f"adjoint of {leaf.name}") for leaf in states]
    in_rates = constants(equations.rates)
    hoisted = list(dict.fromkeys([*in_rates, *constants([*distances, *problem.outputs])]))
    sums = [state(f"adjoint of constant {j}") for j in range(len(hoisted))]
    pullback = reorder_sums(regroup(cotangents(equations.rates, weights, [*states, *in_rates])))
    shifts = [sum((each * weight for each, weight in zip(kick, weights, strict=True)), ZERO) for kick in kicks]
    routines = {
        "pullback": Routine((*states, *weights), tuple(pullback)),
        "switch pullback": Routine(
            (*states, *sides.values(), *weights), tuple(cotangents(distances, shifts, [*states, *hoisted]))
        ),
        "seed": Routine(states, tuple(cotangents(problem.outputs, [ONE], [*states, *hoisted]))),
        "gradient": Routine((*weights, *sums), tuple(cotangents([*initial, *hoisted], [*weights, *sums], inputs))),
    }
    facts = {
        "adjoint_rows": len(states) + len(hoisted),
        "pullback_reads": 2 * len(states),
        "pullback_rows": len(pullback),
        "switch_reads": 2 * len(states) + len(sides),
        "gradient_rows": len(inputs),
        "tape_rows": 2 + 4 * len(states),
    }
    return assemble(equations, Method.RK4, methods.traits(Method.RK4, 1), routines, facts)


class Sweep:
    """The problem has only states and one output, and none of its jumps depends on a state."""

    def __init__(self, problem: Problem, inputs: Sequence[Node], stepping: Stepping) -> None:
        self._program = _program(problem, tuple(inputs))
        self._settings = {"start": stepping.start, "end": stepping.end, "draw": -1}
        kinds = [REALS, INTEGERS, int, REALS, int, REALS, REALS, INTEGERS]
        self._function = compiled_for(self._program, "adjoint", kinds)  # type: ignore[arg-type]

    def run(self, values: Values, mesh: Floats, parts: int, cancelled: NDArray[np.int64]) -> Floats:
        """A row for the output, and one for its slope by each input.

        `mesh` is by time and draw, and ends with the end time, repeated as needed. Each interval is `parts` steps.
        """
        draws, facts = mesh.shape[1], self._program.facts
        lengths = np.count_nonzero(mesh < self._settings["end"], axis=0).astype(np.int64)
        arguments = inflow(self._program, self._settings, values, draws)
        steps, lanes = parts * int(lengths.max()), arguments[1] * facts["width"]
        segment = min(steps, max(TAPE_BYTES // (8 * lanes * facts["tape_rows"]), math.isqrt(steps // 4), 1))
        tape = aligned(segment, facts["tape_rows"], lanes)
        checkpoints = aligned(-(-steps // segment), facts["states"] + 1, lanes)
        padded = np.append(mesh[: lengths.max() + 1], np.zeros(lanes))  # the last lanes read past the last draw
        results = np.empty((1 + facts["gradient_rows"], draws))
        self._function(*arguments, padded, lengths, parts, tape, segment, checkpoints, results, cancelled)
        if cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results
