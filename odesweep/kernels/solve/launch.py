"""One compiled solver for one problem, called with NumPy arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, Values, aligned
from odesweep.kernels.codegen import methods
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import Equations, Program, build_program
from odesweep.kernels.codegen.stabilised_weights import LEVELS
from odesweep.kernels.jit import cache, linker
from odesweep.kernels.jit.templates import LOOPS, Template
from odesweep.kernels.status import REVIEW_EVERY
from odesweep.kernels.uncollected import uncollected

# A few steps correct a poor first guess in either direction. The Taylor method needs none.
FIRST_STEP, FIRST_TAYLOR_STEP = 1e-3, 1 / 8
# As shares of the span. Near time 0 doubles resolve far shorter steps, which only a stiff start is worth.
SHORTEST_STEP, SHORTEST_STIFF_STEP = 1e-21, 1e-60
# Blocks in flight. More hide more waiting, until they no longer fit the first-level cache together.
MOST_BLOCKS = 4
CACHE_BYTES = 24_000
# The loops that larger models share, and the facts that are fixed in them.
SHARING = "loops.adaptive", "sensitivities.recorded_sweep"
OF_THE_METHOD = "width", "degree", "error_order", "stiff", "series", "weighted_terms"
# Up to this size the routines are compiled into the loop. That takes a second longer, and saves up to a third.
MOST_INLINED_STATES, LONGEST_INLINED_RATES = 12, 250
# The steps of a model with many states are dear, so it is asked after this many attempts whether it is stiff.
MANY_STATES, EARLY_REVIEW = 100, 6
NO_TABLE = np.zeros(1)


@dataclass(frozen=True)
class Stepping:
    start: float
    end: float
    method: Method | None  # None picks one for each draw
    dt: float | None  # None lets each draw choose its steps
    rtol: float
    atol: float  # 0 keeps the error of each state relative: see `loops.floors`
    max_steps: int  # beyond those that dt itself needs
    avoid: Method | None = None  # an explicit method that must not be picked, for a second opinion on it


@uncollected()
def compiled_for(program: Program, loop: str, stepper: str = "") -> Callable[..., None]:
    """One of `templates.LOOPS`, whose blocks have the module `stepper`, or else that of the program's method."""
    template = Template(loop, stepper or f"loops.steppers.{program.method.name.lower()}", program.facts["width"])
    large = program.facts["states"] > MOST_INLINED_STATES or program.codes["rates"].size() > LONGEST_INLINED_RATES
    sharing = large and loop in SHARING

    def build() -> bytes:
        from odesweep.kernels.codegen.emit import emit

        if not sharing:
            return linker.object_code(template.bitcode(), emit(program))
        known = {fact: program.facts[fact] for fact in OF_THE_METHOD}
        shared = cache.fetch(f"shared {template} {known}", lambda: linker.shared_code(template.bitcode(), known))
        return linker.joined(shared, emit(program), program.facts)

    return cache.function(f"{loop} {sharing} {program.digest}", LOOPS[loop].kinds, build)


class Launcher:
    def __init__(self, equations: Equations, loop: str, method: Method, stepping: Stepping, stiff_cost: float) -> None:
        traits = methods.traits(method, stepping.rtol)
        self._program = build_program(equations, method, traits)
        self._function = compiled_for(self._program, f"loops.{loop}")
        self.rows = 5 + sum(self._program.facts[key] for key in ("outputs", "states", "discrete", "carried_rows"))
        span, dt = stepping.end - stepping.start, stepping.dt
        self._settings = {
            "start": stepping.start,
            "end": stepping.end,
            "rtol": stepping.rtol,
            "asked_rtol": stepping.rtol,
            "atol": stepping.atol,
            "first_step": dt or span * (FIRST_TAYLOR_STEP if method is Method.TAYLOR else FIRST_STEP),
            "longest_step": dt or span,
            "shortest_step": span * (SHORTEST_STIFF_STEP if method is Method.ROSENBROCK else SHORTEST_STEP),
            "least_growth": 1 if dt else 0,  # a step that the user chose is shortened only when it fails
            "most_steps": stepping.max_steps + (span // dt + 1 if dt else 0),
            "stability": traits.stability,
            "stiff_cost": stiff_cost,
            "first_review": EARLY_REVIEW if len(equations.states) > MANY_STATES else REVIEW_EVERY,
            "reach": max((level.reach for level in LEVELS.get(traits.degree, ())), default=0),
            "pace": 1,
            "draw": -1,
        }

    def run(
        self,
        values: Values,
        grid: Floats,
        kept: Floats,
        cancelled: NDArray[np.int64],
        table: Floats = NO_TABLE,
        held: float = 0,
        handed: Floats | None = None,
    ) -> Floats:
        """Fill `kept`, and give a row each for status, steps, retries and negative compartment, then the outputs.

        Further rows are for `loops.handover`, and `handed` has those of an earlier run. A state that underflows is
        set to `held`.
        """
        draws, facts = kept.shape[1], self._program.facts
        results = np.empty((self.rows, draws)) if handed is None else np.ascontiguousarray(handed)
        if handed is None:
            results[4 + facts["outputs"]] = np.nan
        outflow = np.append(grid, [np.inf] * facts["width"]), len(grid), kept[:1], kept.strides[0] // 8, results
        self._function(
            *inflow(self._program, self._settings | {"held": held}, values, draws, table), *outflow, cancelled
        )
        if cancelled[0]:
            raise InterruptedError("the run was cancelled")
        return results


def inflow(
    program: Program, settings: Mapping[str, float], values: Values, draws: int, table: Floats = NO_TABLE
) -> tuple[Any, ...]:
    """A loop's first arguments: empty blocks with the settings and the shared inputs, and the inputs that vary."""
    discrete = program.facts["discrete"]  # these come first, and the kernel sets them
    inputs = [0.0] * discrete + [values[name] for name in program.inputs[discrete:]]
    varied = np.flatnonzero([isinstance(value, np.ndarray) for value in inputs]).astype(np.int64)
    shared = [np.nan if isinstance(value, np.ndarray) else value for value in inputs]
    width, offsets = program.facts["width"], program.offsets
    count = max(1, min(MOST_BLOCKS, CACHE_BYTES // (8 * offsets["size"] * width), -(-draws // width)))
    blocks = aligned(count, offsets["size"], width)
    blocks[:] = 0
    for name, value in settings.items():
        blocks[:, offsets[name]] = value
    blocks[:, offsets["inputs"] : offsets["inputs"] + len(shared)] = np.reshape(shared, (-1, 1))
    return blocks, table, count, draws, varied, len(varied), np.array([inputs[i] for i in varied], np.float64)
