"""Tells from a draw's own inputs that it is stiff from its start, so that no explicit method is tried on it."""

from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.codegen.program import Equations
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.symbolic.graph import CALL_TABLE, TIME, ZERO, Node, evaluator, substitute, walk

# The fastest rate of decay times the span, from which an explicit method would take thousands of steps.
# Forcing may hold the stiff method's steps down as well, so it needs more.
STIFF, STIFF_IF_FORCED = 1e4, 1e6
# In a long run of an oscillator all rates are fast. In a stiff draw most are this much slower than the fastest,
# or else all states change this much more slowly, as a smooth profile does under diffusion.
SPREAD = 100
# A larger model's Jacobian takes longer to derive than its explicit start to solve.
MOST_OPERATIONS = 12_000

Evaluator = Callable[[Any], list[Any]]


def starts_stiff(equations: Equations, stepping: Stepping, values: Values, draws: int) -> NDArray[np.bool_]:
    none = np.zeros(draws, bool)
    if stepping.method or stepping.end <= stepping.start or not 0 < equations.operations <= MOST_OPERATIONS:
        return none
    if not (parts := _at_start(equations)):
        return none
    leaves, diagonal, relative_rates = parts
    forced = any(rate.timed for rate in equations.rates) or equations.jumps.updates
    least = (STIFF_IF_FORCED if forced else STIFF) / (stepping.end - stepping.start)
    point = {TIME: stepping.start} | {leaf: values[leaf.name] for leaf in leaves}
    slopes = diagonal(point)
    if not any(np.fmin.reduce(slope, None) < -least for slope in slopes):
        return none
    rates = np.sort([np.broadcast_to(-slope, draws) for slope in slopes], 0)
    change = reduce(np.maximum, map(abs, relative_rates(point)))
    slow = np.fmin(rates[(len(rates) - 1) // 2], change)
    stiff = (rates[-1] > np.maximum(least, SPREAD * slow)) & np.isfinite(rates[-1])
    return stiff if stiff.any() and equations.factors_are_sparse() else none


def fastest_decay(equations: Equations, start: float, values: Values, draws: int) -> Floats:
    """At the initial values, and 0 where NumPy cannot tell."""
    if not (parts := _at_start(equations)):
        return np.zeros(draws)
    slopes = parts[1]({TIME: start} | {leaf: values[leaf.name] for leaf in parts[0]})
    return -reduce(np.fmin, slopes, np.zeros(draws))


@lru_cache(32)
def _at_start(equations: Equations) -> tuple[list[Node], Evaluator, Evaluator] | None:
    """Inputs, and as functions of them the Jacobian's diagonal and each rate over its state, if NumPy can tell."""
    initial, system = equations.problem.initial, equations.linear_system
    start = dict.fromkeys(equations.states, ZERO) | initial
    start |= {leaf: initial[state] for state, leaf in equations.discrete.items()}
    slopes = substitute([row.get(i, ZERO) for i, row in enumerate(system.rows[: system.count])], start)
    own = list(zip(equations.problem.rates, equations.rates[: system.count], strict=False))
    relative = substitute([rate / leaf for leaf, rate in own] or [ZERO], start)
    if CALL_TABLE in (nodes := walk([*slopes, *relative])):
        return None
    return [leaf for leaf in nodes if leaf.op == "parameter"], evaluator(slopes), evaluator(relative)
