"""A control problem, and the routines that its passes call."""

from dataclasses import replace
from functools import lru_cache, reduce
from typing import NamedTuple

from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import Program, assemble
from odesweep.kernels.codegen.routines import Routine
from odesweep.kernels.sensitivities.adjoint_pass import adjoint_parts
from odesweep.kernels.symbolic.derivatives import cotangents, tangents
from odesweep.kernels.symbolic.graph import ONE, ZERO, Node, apply, state
from odesweep.kernels.symbolic.problem import Problem

_COST = state("running cost")


class Control(NamedTuple):
    """Only the rates, the running cost and what events set read the controls, and no condition does."""

    model: Problem  # with only states and events
    running: Node
    terminal: Node
    controls: tuple[Node, ...]


@lru_cache(32)
def program_for(control: Control) -> Program:
    model = control.model
    running, terminal = model.current([control.running, control.terminal])
    problem = replace(
        model, initial=model.initial | {_COST: ZERO}, rates=model.rates | {_COST: running}, outputs=[_COST + terminal]
    )
    equations, routines, facts, _ = adjoint_parts(problem, control.controls, Method.RK4)
    reads = routines["pullback"].reads
    by_controls = cotangents(equations.rates, reads[len(equations.states) :], control.controls)
    bends = (tangents([slope], {leaf: ONE})[0] for leaf, slope in zip(control.controls, by_controls, strict=True))
    # Where matter is conserved, no eigenvalue is larger than twice the largest outflow, nor than all together.
    outflows = [apply("abs", tangents([rate], {leaf: ONE})[0]) for leaf, rate in equations.problem.rates.items()]
    fastest = apply("min", sum(outflows, ZERO), reduce(lambda a, b: apply("max", a, b), outflows) * 2)
    routines |= {"bend": Routine(reads, tuple(bends)), "fastest": Routine(equations.states, (fastest,))}
    facts["controls"] = len(control.controls)
    return assemble(equations, Method.RK4, methods.traits(Method.RK4, 1), routines, facts)
