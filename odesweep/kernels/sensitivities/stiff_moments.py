"""Checks the gradient of a stiff draw's peak, crossing or jump against differences, and uses those where it fails.

How a moment moves follows from the rates there. In a stiff state these magnify the solver's error by the stiffness,
and their own slopes do so twice.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic.graph import Node
from odesweep.kernels.symbolic.problem import Problem

RTOL, STEP = 1e-11, 1e-3
# A gradient stands if it is within so many tolerances of the differences.
AGREEMENT = 10
# Differences over one step and two must agree to this share, or there is no derivative to be had.
ROUGHEST = 1e-3


class StiffMoments:
    def __init__(
        self, problem: Problem, inputs: Sequence[Node], stepping: Stepping, cancelled: NDArray[np.int64]
    ) -> None:
        tight = replace(stepping, method=Method.ROSENBROCK, dt=None, rtol=min(stepping.rtol, RTOL), atol=0.0)
        self._kernel, self._rtol = Kernel(problem, tight, cancelled), stepping.rtol
        self._names = [leaf.name for leaf in inputs]

    def mended(self, values: Values, scales: Floats, results: Floats) -> Floats:
        """`results` has a row for the output and each slope. A slope that differences cannot give either is NaN."""
        slopes, draws = results[1:] * scales, scales.shape[1]
        value = self._kernel.solve(values, draws, np.empty(0)).outputs[0]
        at = np.array([np.broadcast_to(values[name], draws) for name in self._names])
        # Uneven, so that errors do not cancel. An input that is zero may be at the edge of its domain.
        direction = (0.5 + np.arange(len(at)) * 0.618 % 0.5)[:, None] * (at != 0)
        found, noise = self._along(values, at, direction * scales)
        parts = np.where(direction != 0, direction * slopes, 0)
        size, miss = abs(results[0]) + abs(parts).max(0), abs(found - parts.sum(0))
        astray = np.flatnonzero(~((miss <= AGREEMENT * self._rtol * size + noise) & (noise <= ROUGHEST * size)))
        for j, unit in enumerate(np.eye(len(at))[..., None] if len(astray) else ()):
            found, noise = self._along(chosen(values, astray), at[:, astray], unit * scales[:, astray])
            smooth = noise <= ROUGHEST * (abs(results[0, astray]) + abs(found))
            slopes[j, astray] = np.where(smooth, found, np.nan)
        return np.vstack([np.where(np.isnan(value), results[0], value), slopes / scales])

    def _along(self, values: Values, at: Floats, change: Floats) -> tuple[Floats, Floats]:
        """The slope in this direction, and a measure of its error."""
        draws = at.shape[1]
        moved = np.hstack([at + steps * STEP * change for steps in (1, -1, 2, -2)])
        lanes = chosen(values, np.tile(np.arange(draws), 4)) | dict(zip(self._names, moved, strict=True))
        y = self._kernel.solve(lanes, 4 * draws, np.empty(0)).outputs[0].reshape(4, draws)
        with np.errstate(invalid="ignore"):
            near, far = (y[0] - y[1]) / (2 * STEP), (y[2] - y[3]) / (4 * STEP)
            return near + (near - far) / 3, abs(near - far)
