"""A copy of a function in which np.zeros and its kin make arrays that can hold symbols.

Only the copy's own names change, so NumPy and the user's module stay as they are.
"""

import os
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np

from odesweep.engine.model.tracing.terms import Term, terms


def _allocating(make: Callable[..., Any], unset: bool = False) -> Callable[..., Any]:
    def allocate(*args: Any, **options: Any) -> Any:
        if (array := make(*args, **options)).dtype.kind != "f":
            return array
        return terms(np.full(array.shape, None) if unset else array)

    return allocate


def _converting(make: Callable[..., Any]) -> Callable[..., Any]:
    def convert(values: Any, *args: Any, **options: Any) -> Any:
        if _has_terms(values):
            return terms(make(values, dtype=object))
        return _allocating(make)(values, *args, **options)

    return convert


class _OnLists:
    """NumPy would make a plain array of a list of symbols, as in np.max([S, 0]), and then compare them itself."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._function(
            *(terms(x) if isinstance(x, list | tuple) and _has_terms(x) else x for x in args), **options
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self._function, name)


def _has_terms(values: Any) -> bool:
    return any(isinstance(x, Term) for x in np.asarray(values, dtype=object).flat)


def _full(shape: Any, fill_value: Any, *args: Any, **options: Any) -> Any:
    if np.asarray(fill_value).dtype == object:
        return terms(np.full(shape, np.asarray(fill_value)))
    return _allocating(np.full)(shape, fill_value, *args, **options)


_FILLED = "zeros", "ones", "zeros_like", "ones_like", "eye", "identity"
_STAND_INS = {name: _allocating(getattr(np, name)) for name in _FILLED} | {"full": _full}
_STAND_INS |= {name: _allocating(getattr(np, name), unset=True) for name in ("empty", "empty_like")}
_STAND_INS |= {name: _converting(getattr(np, name)) for name in ("array", "asarray", "asanyarray")}
_ELEMENTWISE = (name for name, value in vars(np).items() if isinstance(value, np.ufunc))
_STAND_INS |= {
    name: _OnLists(getattr(np, name)) for name in (*_ELEMENTWISE, "max", "min", "amax", "amin", "clip", "where")
}
_BY_FUNCTION = {id(getattr(np, name)): each for name, each in _STAND_INS.items()}


class _NumPy:
    def __getattr__(self, name: str) -> Any:
        return _STAND_INS.get(name) or getattr(np, name)


def plain_function(f: Any) -> Any:
    """The Python function within one that Numba has compiled."""
    return getattr(f, "py_func", f)


def rebound(f: Any) -> Any:
    """It reaches the functions that `f` calls by name, unless they are a library's."""
    copies, modules, home = dict[int, Any](), dict[int, dict[str, Any]](), list[Any]()

    def copy(value: Any) -> Any:
        if type(value).__module__.startswith("numba"):
            value = plain_function(value)
        if value is np or id(value) in _BY_FUNCTION:
            return _BY_FUNCTION.get(id(value)) or _NumPy()
        if type(value) is partial:
            return partial(copy(value.func), *value.args, **value.keywords)
        if type(value) is MethodType:
            return MethodType(copy(value.__func__), value.__self__)
        if type(value) is not FunctionType:
            return value
        home[:] = home or [value.__globals__]
        if id(value) not in copies and (value.__globals__ is home[0] or not is_library(value.__code__.co_filename)):
            cells = tuple(CellType() for _ in value.__closure__ or ())
            fresh = id(value.__globals__) not in modules
            names = modules.setdefault(id(value.__globals__), dict(value.__globals__))
            own = copies[id(value)] = FunctionType(value.__code__, names, value.__name__, value.__defaults__, cells)
            own.__kwdefaults__ = value.__kwdefaults__
            names.update({name: copy(each) for name, each in list(names.items())} if fresh else {})
            for cell, original in zip(cells, value.__closure__ or (), strict=True):
                with suppress(ValueError):  # an empty cell
                    cell.cell_contents = copy(original.cell_contents)
        return copies.get(id(value), value)

    return copy(f)


def is_library(file: str) -> bool:
    return file.startswith((*_LIBRARIES, "<frozen"))


_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[3]) + os.sep,
)
