"""A compiled problem, called with NumPy arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels import cache, native
from odesweep.kernels.program import Problem, Program, build_program
from odesweep.kernels.status import Status

Floats = NDArray[np.float64]
Values = Mapping[str, float | Floats]

# Forcing can be quiet for a while and then sharp, so steps never grow past this share of the span.
LONGEST_FORCED_STEP = 1 / 256
# A few steps correct a poor first guess in either direction.
FIRST_STEP = 1e-3

# Blocks in flight. More hide more waiting, until they no longer fit the first-level cache together.
MOST_BLOCKS = 4
CACHE_BYTES = 24_000

_REALS, _INTEGERS = np.dtype(np.float64), np.dtype(np.int64)
_KINDS: list[native.Kind] = [_REALS, int, int, _INTEGERS, int, _REALS, _REALS, int, _REALS, _REALS, _INTEGERS]


@dataclass(frozen=True)
class Stepping:
    start: float
    end: float
    dt: float | None  # None lets each draw choose its steps
    rtol: float
    atol: float
    max_steps: int  # beyond those that dt itself needs


@dataclass(frozen=True)
class Solved:
    """Results for some draws. Every value of a draw that did not reach the end is NaN."""

    status: NDArray[np.uint8]
    steps: NDArray[np.int32]
    retries: NDArray[np.int32]
    negative: NDArray[np.int32]  # the first compartment to go clearly negative, or -1
    outputs: Floats  # output, draw
    kept: Floats  # value, draw, time


def _solver(name: str, program: Program) -> Callable[..., None]:
    """The function of this name, from the module of this name, compiled for the program."""
    width = program.facts["width"]

    def template() -> bytes:
        from odesweep.kernels.lanes import RowsType

        return native.template(getattr(import_module(f"{__package__}.{name}"), name), _KINDS, RowsType(width))

    def build() -> bytes:
        from odesweep.kernels.emit import emit

        return native.object_code(cache.fetch(f"{name} {width}", template), emit(program))

    return cache.function(f"{name} {program.digest}", _KINDS, build)


class Kernel:
    def __init__(self, problem: Problem, stepping: Stepping) -> None:
        self.program, self.stepping = build_program(problem), stepping
        facts = self.program.facts
        self._in_lockstep = stepping.dt is not None and not (facts["switched"] or facts["rough"])
        self._cancelled = np.zeros(1, np.int64)
        _solver("lockstep" if self._in_lockstep else "march", self.program)

    def cancel(self) -> None:
        """Make every call of `solve`, running or to come, raise within a step."""
        self._cancelled[0] = 1

    def solve(self, values: Values, draws: int, grid: Floats) -> Solved:
        """`values` has a number, or one for each draw, for every input. The grid is sorted and in the span."""
        results, kept = self._run("lockstep" if self._in_lockstep else "march", values, draws, grid)
        again = np.flatnonzero(results[0]) if self._in_lockstep else ()
        if len(again):
            chosen = {name: value[again] if isinstance(value, np.ndarray) else value for name, value in values.items()}
            results[:, again], kept[:, again] = self._run("march", chosen, len(again), grid)
        status, outputs = results[0].astype(np.uint8), results[4:]
        failed = status != Status.OK
        outputs[:, failed] = kept[:, failed] = np.nan
        finite = np.isfinite(outputs).all(axis=0) & np.isfinite(kept).all(axis=(0, 2))
        status[~failed & ~finite] = Status.UNDEFINED_OUTPUT
        taken, retries, negative = results[1:4].astype(np.int32)
        return Solved(status, taken, retries, negative, outputs, kept)

    def _run(self, solver: str, values: Values, draws: int, grid: Floats) -> tuple[Floats, Floats]:
        if draws * len(grid) >= 2**31:
            raise OverflowError("a chunk's cells must be countable in 32 bits")
        inputs = [values[name] for name in self.program.inputs]
        varied = np.flatnonzero([isinstance(value, np.ndarray) for value in inputs]).astype(np.int64)
        columns = np.array([inputs[i] for i in varied], np.float64)
        blocks = self._blocks(draws, [np.nan if isinstance(value, np.ndarray) else value for value in inputs])
        kept = np.empty((self.program.facts["kept"], draws, len(grid)))
        results = np.empty((4 + self.program.facts["outputs"], draws))
        job = draws, varied, len(varied), columns, np.append(grid, np.inf), len(grid), kept, results
        _solver(solver, self.program)(blocks, len(blocks), *job, self._cancelled)
        if self._cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results, kept

    def _blocks(self, draws: int, shared: list[float]) -> Floats:
        """Empty blocks that hold the settings and the inputs that all draws share."""
        width, offsets = self.program.facts["width"], self.program.offsets
        cells = offsets["size"] * width
        count = max(1, min(MOST_BLOCKS, CACHE_BYTES // (8 * cells), -(-draws // width)))
        memory = np.zeros(count * cells + 8)
        aligned = -memory.ctypes.data % 64 // 8
        blocks = memory[aligned : aligned + count * cells].reshape(count, -1, width)
        stepping = self.stepping
        span, dt = stepping.end - stepping.start, stepping.dt
        settings = {
            "start": stepping.start,
            "end": stepping.end,
            "rtol": stepping.rtol,
            "atol": stepping.atol,
            "first_step": dt or FIRST_STEP * span,
            "longest_step": dt or span * (LONGEST_FORCED_STEP if self.program.facts["timed"] else 1),
            "least_growth": 1 if dt else 0,  # a step that the user chose is shortened only when it fails
            "most_steps": stepping.max_steps + (span // dt + 1 if dt else 0),
            "draw": -1,
        }
        for name, value in settings.items():
            blocks[:, offsets[name]] = value
        blocks[:, offsets["inputs"] : offsets["inputs"] + len(shared)] = np.reshape(shared, (-1, 1))
        return blocks
