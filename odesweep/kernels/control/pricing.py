"""Solves the model under given schedules with the error-controlled solver, which shares no step with the search."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values
from odesweep.kernels.control.routines import Control
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel, Solved
from odesweep.kernels.symbolic.graph import Node, parameter, substitute
from odesweep.kernels.symbolic.piecewise_inputs import held

# The price is this much more exact than the agreement that it is to test.
TIGHTER = 100

_FIRST, _START, _SPACING, _COUNT = (parameter(f"schedule {name}") for name in ("first", "start", "spacing", "count"))


class Pricer:
    """The outputs are the terminal cost, and the integrals of the running cost and then of the `integrands`."""

    def __init__(
        self, control: Control, integrands: Sequence[Node], stepping: Stepping, cancelled: NDArray[np.int64]
    ) -> None:
        series = held(_FIRST, _START, _SPACING, _COUNT, len(control.controls))
        steps, model = dict(zip(control.controls, series, strict=True)), control.model
        problem = model.rewritten(lambda nodes: substitute(nodes, steps))
        integrals = map(problem.integral, substitute([control.running, *integrands], steps))
        problem.kept, problem.outputs = list(problem.rates), [problem.final(control.terminal), *integrals]
        self._stepping = replace(
            stepping, dt=None, rtol=max(stepping.rtol / TIGHTER, 1e-14), atol=stepping.atol / TIGHTER
        )
        self._kernel = Kernel(problem, self._stepping, cancelled)

    def price(self, values: Values, u: Floats, grid: Floats) -> Solved:
        """`u` is by interval, control and lane. The states are kept on the grid."""
        tables, start, lanes = np.ascontiguousarray(np.moveaxis(u, -1, 0)), self._stepping.start, u.shape[-1]
        own: Values = {
            _FIRST.name: np.arange(0, tables.size, tables[0].size, dtype=np.float64),
            _START.name: start,
            _SPACING.name: (self._stepping.end - start) / len(u),
            _COUNT.name: float(len(u)),
        }
        return self._kernel.solve({**values, **own}, lanes, grid, table=tables)
