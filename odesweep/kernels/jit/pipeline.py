"""Numba's compiler, cut down to what makes LLVM code.

Left as it is, Numba optimises each function together with all that it calls, and makes machine code of it. That takes
two thirds of its time, and the code could not run: it has no model yet.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import codegen, compiler, compiler_machinery, typed_passes, untyped_passes

from odesweep.kernels.jit import linker
from odesweep.kernels.uncollected import uncollected

_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Library(codegen.JITCodeLibrary):
    """Keeps one function's LLVM text, and the libraries of those that it calls."""

    text = ""
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def add_ir_module(self, module: ir.Module) -> None:
        for function in module.functions:
            if function.blocks and "noinline" not in function.attributes:
                function.attributes.add("alwaysinline")
        self.text = str(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        self.state.library = _Library(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        passes = compiler_machinery.PassManager("odesweep")
        for each in _PASSES:
            passes.add_pass(each)
        passes.finalize()
        return [passes]


# No runtime and no Python wrappers, so that the code runs in a process that never imports Numba.
compiled = numba.njit(
    _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", pipeline_class=_Pipeline
)


@uncollected()
def bitcode(function: Any, kinds: Sequence[linker.Kind], *first: Any) -> bytes:
    """Unoptimised LLVM code for a `compiled` function. `first` are Numba types for the first kinds."""
    if numba.config.DISABLE_JIT:
        raise OSError("odesweep has no interpreted mode. Unset NUMBA_DISABLE_JIT.")
    rest = [
        numba.types.CPointer(numba.from_dtype(kind)) if isinstance(kind, np.dtype) else numba.typeof(kind())
        for kind in kinds[len(first) :]
    ]
    function.compile(signature := (*first, *rest))
    result = function.overloads[signature]
    libraries = [result.library]
    for library in libraries:
        if isinstance(library, _Library):  # one of Numba's own holds all that it calls
            libraries += [each for each in dict.fromkeys(library._linking_libraries) if each not in libraries]
    return linker.template([_text(library) for library in libraries], result.fndesc.llvm_func_name)


def _text(library: Any) -> str:
    """Two of Numba's own libraries may hold the same function."""
    return library.text if isinstance(library, _Library) else str(library._get_module_for_linking())
