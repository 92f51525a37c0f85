"""What Numba makes of each loop: LLVM code that knows no model and no processor, only the width of a block.

So it is made when the package is built. A copy whose source has changed, or that runs on another LLVM, makes its own.
"""

import os
import shutil
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
from llvmlite import binding

from odesweep.kernels.arrays import INTEGERS, REALS
from odesweep.kernels.jit import cache, cpu, linker

PREBUILT = Path(__file__).with_name("prebuilt")
# Each process that builds takes about 300 MB.
MOST_BUILDERS = 4

_KEYS = np.dtype(np.uint64)
# What `launch.inflow` gives.
_INFLOW: list[linker.Kind] = [REALS, REALS, int, int, INTEGERS, int, REALS]
_SOLVING: list[linker.Kind] = [*_INFLOW, REALS, int, REALS, int, REALS, INTEGERS]
_RK4 = "loops.steppers.rk4"


class Loop(NamedTuple):
    kinds: list[linker.Kind]  # of its arguments
    steppers: tuple[str, ...] = ("",)  # the modules that its blocks may have. Scalar code has no blocks.


# Each is the function that is named like its module.
LOOPS = {
    "loops.adaptive": Loop(_SOLVING, (_RK4, *(f"loops.steppers.{x}" for x in ("taylor", "dopri5", "rosenbrock")))),
    "loops.fixed_step": Loop(_SOLVING, (_RK4,)),
    "loops.adjoint": Loop([*_INFLOW, REALS, REALS, REALS, int, REALS, int, REALS, REALS, INTEGERS], (_RK4,)),
    "sensitivities.recorded_sweep": Loop(
        [*_INFLOW, REALS, int, REALS, REALS, INTEGERS],
        ("sensitivities.taylor_transpose", "sensitivities.rosenbrock_transpose"),
    ),
    "control.search_loop": Loop(
        [*_INFLOW, INTEGERS, int, REALS, REALS, int, REALS, int, REALS, REALS, REALS, REALS, int, int, int, INTEGERS],
        (_RK4,),
    ),
    "columns.hypercube": Loop([_KEYS, int, int, int, int, _KEYS, REALS]),
    "columns.radix": Loop([_KEYS, int, int, int, INTEGERS, _KEYS]),
}


class Template(NamedTuple):
    loop: str
    stepper: str = ""
    width: int = 0

    def bitcode(self) -> bytes:
        return cache.read(PREBUILT, self._key()) or cache.fetch(str(self), self._compile)

    def _key(self) -> str:
        return repr((self, cache.sources(), binding.llvm_version_info[0], binding.get_process_triple()))

    def _compile(self) -> bytes:
        from odesweep.kernels.jit import block, pipeline

        function = getattr(import_module(f"odesweep.kernels.{self.loop}"), self.loop.rpartition(".")[2])
        if not self.stepper:
            return pipeline.bitcode(function, LOOPS[self.loop].kinds)
        memory = block.MemoryType(self.width, import_module(f"odesweep.kernels.{self.stepper}"))
        return pipeline.bitcode(function, LOOPS[self.loop].kinds, memory)


def scalar_function(loop: str, vectorized: bool = False) -> Callable[..., None]:
    return cache.function(loop, LOOPS[loop].kinds, lambda: linker.object_code(Template(loop).bitcode(), "", vectorized))


def prebuild() -> None:
    """For this kind of processor. An x86 one may have either of two widths, since a cluster often has both."""
    widths = (4, 8) if binding.get_process_triple().startswith("x86_64") else (cpu.register_width(),)
    wanted = dict.fromkeys(
        Template(name, stepper, width if stepper else 0)
        for width in widths
        for name, loop in LOOPS.items()
        for stepper in loop.steppers
    )
    if all(cache.read(PREBUILT, each._key()) for each in wanted):
        return
    shutil.rmtree(PREBUILT, ignore_errors=True)
    PREBUILT.mkdir()
    with ProcessPoolExecutor(min(os.cpu_count() or 1, MOST_BUILDERS), get_context("spawn")) as pool:
        for each, code in zip(wanted, pool.map(Template._compile, wanted), strict=True):
            cache.write(PREBUILT, each._key(), code)


if __name__ == "__main__":
    import_module(__spec__.name).prebuild()  # under its own name, by which the other processes know it
