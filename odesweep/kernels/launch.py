"""One compiled solver for one problem, called with NumPy arrays."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels import cache, methods, native
from odesweep.kernels.methods import Method
from odesweep.kernels.program import Equations, Program, build_program

Floats = NDArray[np.float64]
Values = Mapping[str, float | Floats]
K = TypeVar("K")

# Forcing can be quiet for a while and then sharp, so steps never grow past this share of the span.
LONGEST_FORCED_STEP = 1 / 256
# A few steps correct a poor first guess in either direction. The Taylor method needs none.
FIRST_STEP, FIRST_TAYLOR_STEP = 1e-3, 1 / 8
# Blocks in flight. More hide more waiting, until they no longer fit the first-level cache together.
MOST_BLOCKS = 4
CACHE_BYTES = 24_000

REALS, INTEGERS = np.dtype(np.float64), np.dtype(np.int64)


@dataclass(frozen=True)
class Stepping:
    start: float
    end: float
    method: Method | None  # None picks one for each draw
    dt: float | None  # None lets each draw choose its steps
    rtol: float
    atol: float
    max_steps: int  # beyond those that dt itself needs
    longest_forced_step: float = LONGEST_FORCED_STEP


def compiled_for(program: Program, loop: str, outflow: Sequence[native.Kind]) -> Callable[..., None]:
    """The function that is named like its module, `loop`. It takes the `inflow`, and then these kinds."""
    kinds: list[native.Kind] = [REALS, int, int, INTEGERS, int, REALS, *outflow]
    width, stepper = program.facts["width"], program.method.name.lower()

    def template() -> bytes:
        from odesweep.kernels.block import MemoryType

        function = getattr(import_module(f"{__package__}.{loop}"), loop.rpartition(".")[2])
        return native.template(function, kinds, MemoryType(width, import_module(f"{__package__}.steppers.{stepper}")))

    def build() -> bytes:
        from odesweep.kernels.emit import emit

        return native.object_code(cache.fetch(f"{loop} {stepper} {width}", template), emit(program))

    return cache.function(f"{loop} {program.digest}", kinds, build)


class Launcher:
    def __init__(self, equations: Equations, loop: str, method: Method, stepping: Stepping, stiff_cost: float) -> None:
        traits = methods.traits(method, stepping.rtol)
        self._program = build_program(equations, method, traits)
        self._function = compiled_for(self._program, loop, [REALS, int, REALS, int, REALS, INTEGERS])
        span, dt = stepping.end - stepping.start, stepping.dt
        longest = dt or span * (stepping.longest_forced_step if self._program.facts["forcing"] else 1)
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
        draws, facts = kept.shape[1], self._program.facts
        results = np.empty((4 + facts["outputs"], draws))
        outflow = np.append(grid, [np.inf] * facts["width"]), len(grid), kept[:1], kept.strides[0] // 8, results
        self._function(*inflow(self._program, self._settings, values, draws), *outflow, cancelled)
        if cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results


def inflow(program: Program, settings: Mapping[str, float], values: Values, draws: int) -> tuple[Any, ...]:
    """A loop's first arguments: empty blocks with the settings and the shared inputs, and the inputs that vary."""
    inputs = [values[name] for name in program.inputs]
    varied = np.flatnonzero([isinstance(value, np.ndarray) for value in inputs]).astype(np.int64)
    shared = [np.nan if isinstance(value, np.ndarray) else value for value in inputs]
    width, offsets = program.facts["width"], program.offsets
    count = max(1, min(MOST_BLOCKS, CACHE_BYTES // (8 * offsets["size"] * width), -(-draws // width)))
    blocks = aligned(count, offsets["size"], width)
    blocks[:] = 0
    for name, value in settings.items():
        blocks[:, offsets[name]] = value
    blocks[:, offsets["inputs"] : offsets["inputs"] + len(shared)] = np.reshape(shared, (-1, 1))
    return blocks, count, draws, varied, len(varied), np.array([inputs[i] for i in varied], np.float64)


def aligned(*shape: int) -> Floats:
    memory = np.empty(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)


def chosen(values: Mapping[K, Any], draws: Any) -> dict[K, Any]:
    """The values of some draws, given by a slice, indices or a mask."""
    return {key: value[draws] if isinstance(value, np.ndarray) else value for key, value in values.items()}
