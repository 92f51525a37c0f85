"""From LLVM code to machine code.

Numba turns the solver into LLVM code that knows no model. That template is linked with a model's
routines, optimised as a whole, and called through ctypes. Both results are cached, so a new model
needs only LLVM, and a known one needs neither.

A large model gains little from being optimised with the solver. It can use the template's own machine code instead,
which reads the sizes and calls the routines, so that only those are compiled.
"""

import ctypes
import json
import math
import re
import threading
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from llvmlite import binding

from odesweep.kernels.jit import cpu

# An argument's kind: int, float, or the dtype of an array.
Kind = type[int] | type[float] | np.dtype[Any]

# Bytes that a kernel may take of its caller's stack.
SHARED_STACK = 2**20

_ENTRY = "odesweep_entry"
_stack_lock = threading.Lock()


def template(modules: Sequence[str], entry: str) -> bytes:
    """One piece of bitcode from the text of several modules. `entry` names the function that is to be called."""
    # A module must go before its context. Left to the garbage collector they go in any order, and it crashes.
    with binding.create_context() as context, binding.parse_assembly(modules[0], context) as module:
        for text in modules[1:]:
            _link(module, text, context)
        module.get_function(entry).name = _ENTRY
        _tidy(module)
        return module.as_bitcode()


def _tidy(module: binding.ModuleRef) -> None:
    """What can be done once for all models."""
    options = binding.create_pipeline_tuning_options(speed_level=1)
    with (
        binding.create_pass_builder(_machine(), options) as passes,
        binding.create_new_module_pass_manager() as manager,
    ):
        manager.add_sroa_pass()
        manager.add_simplify_cfg_pass()
        manager.add_instruction_combine_pass()
        manager.add_simplify_cfg_pass()
        manager.run(module, passes)


def object_code(bitcode: bytes, routines: str = "", scalar: bool = False) -> bytes:
    """What `load` takes. LLVM may vectorize the loops of `scalar` code. The solvers are all vectors already."""
    with binding.create_context() as context, binding.parse_bitcode(bitcode, context) as module:
        _link(module, routines, context)
        _check(_wanted(module))
        code = _optimised(module, [_ENTRY], scalar)
        return _packed(_stack_bytes(module), [code])


def shared_code(bitcode: bytes, facts: Mapping[str, int]) -> bytes:
    """The template's own machine code for these few facts, after a line that says what else it wants of a model."""
    with binding.create_context() as context, binding.parse_bitcode(bitcode, context) as module:
        _link(module, "".join(f"@fact.{name} = constant i64 {value:d}\n" for name, value in facts.items()), context)
        scratch = Counter(re.findall(r"%scratch\.([a-z_]+)[.\d]* = alloca", str(module)))
        code = _optimised(module, [_ENTRY])
        return json.dumps([_wanted(module), scratch, _stack_bytes(module)]).encode() + b"\n" + code


def joined(shared: bytes, routines: str, facts: Mapping[str, int]) -> bytes:
    """What `load` takes, for a model that uses the shared code."""
    head, _, code = shared.partition(b"\n")
    wanted, scratch, stack = json.loads(head)
    with binding.create_context() as context, binding.parse_assembly(routines, context) as module:
        module.triple, module.data_layout = binding.get_process_triple(), str(_machine().target_data)
        _check(set(wanted) - {symbol.name for symbol in (*module.functions, *module.global_variables)})
        own = _optimised(module, wanted)
        stack += _stack_bytes(module) + sum(8 * facts["width"] * facts[name] * count for name, count in scratch.items())
        return _packed(stack, [own, code])


def _link(module: binding.ModuleRef, text: str, context: binding.ContextRef) -> None:
    other = binding.parse_assembly(text, context)
    other.triple, other.data_layout = module.triple, module.data_layout
    module.link_in(other)


def _wanted(module: binding.ModuleRef) -> list[str]:
    names = (symbol.name for symbol in (*module.functions, *module.global_variables) if symbol.is_declaration)
    return [name for name in names if name.startswith(("fact.", "offset.", "index.", "routine."))]


def _check(missing: Iterable[str]) -> None:
    for name in missing:
        raise LookupError(f"the solver uses {name}, which the program does not define")


def _packed(stack: int, objects: Sequence[bytes]) -> bytes:
    return json.dumps([stack, *map(len, objects)]).encode() + b"\n" + b"".join(objects)


def _optimised(module: binding.ModuleRef, kept: Container[str], scalar: bool = False) -> bytes:
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name not in kept:
            symbol.linkage = "internal"
    machine, options = _machine(), binding.create_pipeline_tuning_options(speed_level=3)
    options.loop_vectorization, options.slp_vectorization = scalar, False
    with binding.create_pass_builder(machine, options) as passes, passes.getModulePassManager() as manager:
        manager.run(module, passes)
    return machine.emit_object(module)


def _stack_bytes(module: binding.ModuleRef) -> int:
    """What all functions keep on the stack in arrays of lanes. None of them is recursive."""
    arrays = re.findall(
        r"alloca (?:\[(\d+) x )?<(\d+) x double>\]?(?:, i\d+ (\d+))?", "".join(map(str, module.functions))
    )
    return sum(8 * math.prod(int(count or 1) for count in counts) for counts in arrays)


def _machine() -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    name, features = cpu.target()
    # The relocation models that Numba uses with this loader.
    reloc = "static" if target.name.startswith("x86") else "pic" if target.name.startswith("ppc") else "default"
    return target.create_target_machine(name, features, opt=3, reloc=reloc, jit=True)


def load(code: bytes, kinds: Sequence[Kind]) -> Callable[..., None]:
    """A function that runs the object code with the GIL released."""
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine())
    head, _, code = code.partition(b"\n")
    stack, *sizes = json.loads(head)
    for first, last in pairwise(accumulate(sizes, initial=0)):
        engine.add_object_file(binding.ObjectFileRef.from_data(code[first:last]))
    engine.finalize_object()
    # Numba's calling convention puts pointers for the result and an exception first.
    prototype = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, *map(_c_type, kinds))
    function = prototype(engine.get_function_address(_ENTRY))

    def run(*args: Any, _owner: Any = engine) -> None:  # the code lives as long as its engine
        result, exception = ctypes.c_void_p(), ctypes.c_void_p()
        if function(ctypes.byref(result), ctypes.byref(exception), *args) > 0:
            raise RuntimeError("a compiled kernel raised an exception")

    return run if stack <= SHARED_STACK else partial(_on_own_stack, stack, run)


def _on_own_stack(size: int, function: Callable[..., None], *args: Any) -> None:
    """The temporary arrays of a large model would overflow a usual thread's stack."""
    with ThreadPoolExecutor(1, "odesweep") as pool:
        with _stack_lock:  # the size is one setting for the whole process
            usual = threading.stack_size((size // 2**20 + 9) * 2**20)
            try:
                future = pool.submit(function, *args)
            finally:
                threading.stack_size(usual)
        future.result()


def _c_type(kind: Kind) -> Any:
    if isinstance(kind, np.dtype):
        return np.ctypeslib.ndpointer(kind, flags=("C_CONTIGUOUS", "ALIGNED"))
    return ctypes.c_int64 if kind is int else ctypes.c_double
