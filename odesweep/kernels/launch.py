"""One compiled solver for one problem, called with NumPy arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels import cache, methods, native
from odesweep.kernels.methods import Method
from odesweep.kernels.program import Equations, Program, build_program

Floats = NDArray[np.float64]
Values = Mapping[str, float | Floats]

# Forcing can be quiet for a while and then sharp, so steps never grow past this share of the span.
LONGEST_FORCED_STEP = 1 / 256
# A few steps correct a poor first guess in either direction. The Taylor method needs none.
FIRST_STEP, FIRST_TAYLOR_STEP = 1e-3, 1 / 8
# Blocks in flight. More hide more waiting, until they no longer fit the first-level cache together.
MOST_BLOCKS = 4
CACHE_BYTES = 24_000

_REALS, _INTEGERS = np.dtype(np.float64), np.dtype(np.int64)
_KINDS: list[native.Kind] = [_REALS, int, int, _INTEGERS, int, _REALS, _REALS, int, _REALS, int, _REALS, _INTEGERS]


@dataclass(frozen=True)
class Stepping:
    start: float
    end: float
    method: Method | None  # None picks one for each draw
    dt: float | None  # None lets each draw choose its steps
    rtol: float
    atol: float
    max_steps: int  # beyond those that dt itself needs


def _compiled(loop: str, program: Program) -> Callable[..., None]:
    """The function called `loop`, from the module of that name, compiled for the program."""
    width, stepper = program.facts["width"], program.method.name.lower()

    def template() -> bytes:
        from odesweep.kernels.block import MemoryType

        function = getattr(import_module(f"{__package__}.{loop}"), loop)
        return native.template(function, _KINDS, MemoryType(width, import_module(f"{__package__}.steppers.{stepper}")))

    def build() -> bytes:
        from odesweep.kernels.emit import emit

        return native.object_code(cache.fetch(f"{loop} {stepper} {width}", template), emit(program))

    return cache.function(f"{loop} {program.digest}", _KINDS, build)


class Launcher:
    def __init__(self, equations: Equations, loop: str, method: Method, stepping: Stepping, stiff_cost: float) -> None:
        traits = methods.traits(method, stepping.rtol)
        self._program = build_program(equations, method, traits)
        self._inputs = self._program.inputs
        self._function = _compiled(loop, self._program)
        span, dt = stepping.end - stepping.start, stepping.dt
        longest = dt or span * (LONGEST_FORCED_STEP if self._program.facts["forcing"] else 1)
        self._settings = {
            "start": stepping.start,
            "end": stepping.end,
            "rtol": stepping.rtol,
            "atol": stepping.atol,
            "first_step": dt or min(longest, span * (FIRST_TAYLOR_STEP if method is Method.TAYLOR else FIRST_STEP)),
            "longest_step": longest,
            "least_growth": 1 if dt else 0,  # a step that the user chose is shortened only when it fails
            "most_steps": stepping.max_steps + (span // dt + 1 if dt else 0),
            "stability": traits.stability,
            "stiff_cost": stiff_cost,
            "pace": 1,
            "draw": -1,
        }

    def run(self, values: Values, grid: Floats, kept: Floats, cancelled: NDArray[np.int64]) -> Floats:
        """Fill `kept`, and give a row each for status, steps, retries and negative compartment, then the outputs."""
        draws = kept.shape[1]
        inputs = [values[name] for name in self._inputs]
        varied = np.flatnonzero([isinstance(value, np.ndarray) for value in inputs]).astype(np.int64)
        columns = np.array([inputs[i] for i in varied], np.float64)
        blocks = self._blocks(draws, [np.nan if isinstance(value, np.ndarray) else value for value in inputs])
        results = np.empty((4 + self._program.facts["outputs"], draws))
        inflow = draws, varied, len(varied), columns
        outflow = (
            np.append(grid, [np.inf] * self._program.facts["width"]),
            len(grid),
            kept[:1],
            kept.strides[0] // 8,
            results,
        )
        self._function(blocks, len(blocks), *inflow, *outflow, cancelled)
        if cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results

    def _blocks(self, draws: int, shared: list[float]) -> Floats:
        """Empty blocks that hold the settings and the inputs that all draws share."""
        width, offsets = self._program.facts["width"], self._program.offsets
        cells = offsets["size"] * width
        count = max(1, min(MOST_BLOCKS, CACHE_BYTES // (8 * cells), -(-draws // width)))
        memory = np.zeros(count * cells + 8)
        aligned = -memory.ctypes.data % 64 // 8
        blocks = memory[aligned : aligned + count * cells].reshape(count, -1, width)
        for name, value in self._settings.items():
            blocks[:, offsets[name]] = value
        blocks[:, offsets["inputs"] : offsets["inputs"] + len(shared)] = np.reshape(shared, (-1, 1))
        return blocks
