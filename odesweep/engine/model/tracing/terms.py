"""Symbols that record the arithmetic done to them, alone or in NumPy arrays."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from odesweep.engine.reading.functions import FUNCTIONS

MOST_KNOTS = 200
COMPARISONS = "<", "<=", ">", ">=", "==", "!="


class Untraceable(TypeError):
    """Something that needs a symbol's value. It carries the fault and the remedy."""

    def __init__(self, fault: str, remedy: str) -> None:
        super().__init__(fault, remedy)
        if (raised := refusals.get(None)) is not None:
            raised.append(self)


# Those of the recording that is under way, in case the function catches one and carries on.
refusals = ContextVar[list[Untraceable]]("refusals")


def _needs_value(fault: str, remedy: str) -> Callable[..., Any]:
    def refuse(*_: Any) -> Any:
        raise Untraceable(fault, remedy)

    return refuse


BRANCH = "Python has to decide here on a value that differs between draws or times"
NUMBER = "a plain number is needed here, and this value differs between draws or times"


class Term:
    """An operation on other terms, a number, or a name of the model, which is its `op` and has no arguments."""

    __slots__ = ("args", "logical", "op", "value")

    def __init__(self, op: str, *args: Term, value: float | None = None) -> None:
        self.op, self.args, self.value = op, args, value
        self.logical: bool = op in COMPARISONS or (op in ("*", "max", "min") and all(arg.logical for arg in args))

    def __hash__(self) -> int:
        if refusals.get(None) is not None:  # the lookup would quietly miss
            remedy = "Write np.where(condition, a, b), or np.interp for a table."
            raise Untraceable(
                "this looks up a value that differs between draws or times in a dict, a set or a cache", remedy
            )
        return id(self)

    __bool__ = _needs_value(BRANCH, "Write np.where(condition, a, b), with & and | to join conditions.")
    __float__ = __complex__ = _needs_value(NUMBER, "Use NumPy's functions, and leave out float().")
    __int__ = __index__ = _needs_value(NUMBER, "For a count, use len() or a constant. For a table, use np.interp.")
    __floor__ = __ceil__ = __trunc__ = __float__
    __round__ = _needs_value(NUMBER, "Write np.floor(x + 0.5).")

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def __format__(self, specification: str) -> str:
        return "<symbol>"  # a print() left in the function does no harm

    def copy(self) -> Term:
        return self

    def astype(self, kind: Any) -> Any:
        return _cast(self, kind)


def term(value: Any) -> Term:
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, Term):
        return value
    if value is None:
        raise Untraceable("a value is None, or was never set", "Set each element, and return the rates.")
    if not isinstance(value, numbers.Real | np.bool_) or math.isnan(value):
        raise Untraceable(f"{str(value)[:60]} is not a real number", "Use real numbers only.")
    return Term("number", value=float(value))


def _as_number(x: Any) -> Any:
    """A condition as 0 or 1."""
    if getattr(x, "logical", False):
        (x := Term(x.op, *x.args)).logical = False
    return x


def operation(op: str, *operands: Any) -> Term:
    """With the zeros and ones taken out that come of np.zeros, sum() and sparse matrices."""
    args = tuple(map(term, operands))
    a, b = args[0], args[-1]
    if op == "+" and a.logical and b.logical:
        fault = "a sum of two conditions counts them in Python, but means 'or' in NumPy"
        raise Untraceable(fault, "To count them, write 1.0 * (a) + (b). For 'or', write (a) | (b).")
    if op in ("+", "-", "*", "/", "^") and a.logical != b.logical:
        a, b = args = _as_number(a), _as_number(b)
    if op in ("+", "-") and b.value == 0:
        return a
    if op in ("+", "-") and a.value == 0:
        return b if op == "+" else operation("negative", b)
    if op == "negative" and a.value is not None:
        return term(-a.value)
    if op == "*" and 0 in (a.value, b.value):
        return term(0)
    if op in ("*", "/", "^") and b.value == 1:
        return a
    if op == "*" and a.value == 1:
        return b
    if op in ("min", "max") and (bound := math.inf if op == "min" else -math.inf) in (a.value, b.value):
        return b if a.value == bound else a
    return Term(op, *args)


def _truth(x: Any) -> Term:
    x = term(x)
    return x if x.logical else operation("!=", x, 0)


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log(1 + np.exp(-abs(a - b)))


_OPERATORS = {"add": "+", "subtract": "-", "multiply": "*", "divide": "/", "power": "^", "float_power": "^"}
_OPERATORS |= {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!="}
_OPERATORS |= {"minimum": "min", "fmin": "min", "maximum": "max", "fmax": "max", "absolute": "abs", "fabs": "abs"}
_OPERATORS |= {"remainder": "mod", "negative": "negative"}
_OPERATORS |= {name.replace("a", "arc", name[0] == "a"): name for name, x in FUNCTIONS.items() if x.usage == "x"}
_UFUNCS: dict[str, Any] = {
    **{name: partial(operation, op) for name, op in _OPERATORS.items()},
    "positive": term,
    "conjugate": term,
    "square": lambda x: term(x) ** 2,  # type: ignore[operator]
    "reciprocal": lambda x: operation("/", 1, x),
    "floor_divide": lambda a, b: operation("floor", operation("/", a, b)),
    "expm1": lambda x: np.exp(x) - 1,
    "log1p": lambda x: np.log(1 + x),
    "exp2": lambda x: 2**x,
    "log2": lambda x: np.log(x) / np.log(term(2)),
    "log10": lambda x: np.log(x) / np.log(term(10)),
    "logaddexp": _logaddexp,
    "hypot": lambda a, b: np.sqrt(a**2 + b**2),
    "cbrt": lambda x: np.sign(x) * abs(x) ** (1 / 3),
    "sign": lambda x: operation("-", operation(">", x, 0), operation("<", x, 0)),
    "heaviside": lambda x, middle: operation(">", x, 0) + operation("==", x, 0) * middle,
    "trunc": lambda x: np.sign(x) * np.floor(abs(x)),
    "fmod": lambda a, b: a - b * np.trunc(a / b),
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "expit": lambda x: 1 / (1 + np.exp(-x)),
    "logit": lambda x: np.log(x / (1 - x)),
    **dict.fromkeys(("logical_and", "bitwise_and"), lambda a, b: operation("*", _truth(a), _truth(b))),
    **dict.fromkeys(("logical_or", "bitwise_or"), lambda a, b: operation("max", _truth(a), _truth(b))),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: operation("!=", _truth(a), _truth(b))),
    **dict.fromkeys(("logical_not", "invert"), lambda x: operation("==", x, 0)),
}


def _method(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Term, *others: Any) -> Any:
        if others and not isinstance(others[0], Term | numbers.Real):
            return getattr(np, name)(*((*others, self) if reflected else (self, *others)))
        return _UFUNCS[name](*others, self) if reflected else _UFUNCS[name](self, *others)

    return method


_PYTHON = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power", "mod": "remainder"}
_PYTHON |= {"floordiv": "floor_divide", "and": "logical_and", "or": "logical_or", "xor": "logical_xor"}
_ONE_WAY = {"lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal", "eq": "equal", "ne": "not_equal"}
_ONE_WAY |= {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "logical_not"}
for _special, _name in (_PYTHON | _ONE_WAY).items():
    setattr(Term, f"__{_special}__", _method(_name))
for _special, _name in _PYTHON.items():
    setattr(Term, f"__r{_special}__", _method(_name, reflected=True))
for _name in _UFUNCS:  # NumPy looks for these on the elements of a plain array of objects
    setattr(Term, _name, _method(_name))


class Terms(np.ndarray):
    """An array of terms and numbers. A plain array of objects would ask each comparison for its truth."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _function(function, args, options)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Terms):
            raise Untraceable("this picks elements by their values", "Write np.where(condition, x, 0).")
        return super().__getitem__(key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, Terms):
            key, value = ..., np.where(key, value, self)
        super().__setitem__(key, value)

    def astype(self, kind: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        return _cast(self.copy(), kind)

    def clip(self, *args: Any, **options: Any) -> Any:
        return _clip(self, *args, **options)


def _cast(value: Any, kind: Any) -> Any:
    kind = np.dtype(kind).kind
    return np.trunc(value) if kind in "iu" else value != 0 if kind == "b" else 1.0 * value


def terms(values: Any) -> Terms:
    return _plain(values).view(Terms)


def _plain(values: Any) -> Any:
    # A NumPy scalar would stay one, and hand its arithmetic back to us for ever.
    return np.asarray(values.item() if isinstance(values, np.generic) else values, dtype=object)


def _wrapped(result: Any) -> Any:
    if type(result) in (list, tuple):
        return type(result)(map(_wrapped, result))
    if not isinstance(result, np.ndarray) or result.dtype != object:
        return result
    return result.view(Terms) if result.ndim else result.item()


def _ufunc(ufunc: Any, method: str, inputs: Any, options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if name not in _UFUNCS and name not in ("matmul", "vecdot", "matvec"):
        remedy = "Write it with arithmetic, exp, log, sqrt, trigonometric functions, minimum, maximum and where."
        raise Untraceable(f"a model cannot use the function {name}", remedy)
    options = {key: value for key, value in options.items() if key not in ("dtype", "casting", "subok")}
    if (mask := options.pop("where", True)) is not True:  # as in np.divide(a, b, out=zeros, where=b > 0)
        if method != "__call__" or "out" not in options:
            raise Untraceable("where= is not understood here", "Write np.where(condition, a, b).")
        (out,) = options.pop("out")
        out[...] = np.where(mask, _ufunc(ufunc, method, inputs, options), out)
        return out
    if any(each.dtype != object for each in options.get("out", ())):
        raise Untraceable("an array of plain numbers cannot hold this", "Write a = a + b in place of a += b.")
    options |= {"out": tuple(map(_plain, options["out"]))} if "out" in options else {}
    operands = [x if i == 1 and method in ("at", "reduceat") else _plain(x) for i, x in enumerate(inputs)]
    if name == "add" and method != "__call__":  # np.sum counts conditions
        operands[-1 if method == "at" else 0] = _plain(
            np.frompyfunc(_as_number, 1, 1)(operands[-1 if method == "at" else 0])
        )
    if name in _UFUNCS and name not in ("add", "multiply"):  # those two work as they are, and may reduce nothing
        ufunc = np.frompyfunc(_UFUNCS[name], ufunc.nin, 1, **({"identity": None} if ufunc.nin == 2 else {}))
    return _wrapped(getattr(ufunc, method)(*operands, **options))


def _where(condition: Any, *choices: Any) -> Any:
    if len(choices) != 2:
        raise Untraceable("this picks elements by their values", "Write np.where(condition, x, 0).")

    def one(test: Any, a: Any, b: Any) -> Any:
        return operation("where", test, a, b) if isinstance(test, Term) else a if test else b

    return _wrapped(np.frompyfunc(one, 3, 1)(*map(_plain, (condition, *choices))))


def _clip(x: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    low, high = ends.get("min", a_min), ends.get("max", a_max)
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = _where(condition, choice, default)
    return default


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        order = np.argsort(knots := np.asarray(xp, float) % period)
        xp, fp = knots[order], [fp[i] for i in order]
        return _interp(x % period, [xp[-1] - period, *xp, xp[0] + period], [fp[-1], *fp, fp[0]])
    if len(xp) > MOST_KNOTS:
        remedy = 'Give the table as inputs={"name": {"times": ..., "values": ...}}, which f gets as a last argument.'
        raise Untraceable(f"np.interp is traced for up to {MOST_KNOTS} points", remedy)
    value = fp[0]
    for i in range(len(xp) - 1):
        value = value + (fp[i + 1] - fp[i]) / (xp[i + 1] - xp[i]) * (_clip(x, xp[i], xp[i + 1]) - xp[i])
    value = value if left is None else _where(x < xp[0], left, value)
    return value if right is None else _where(x > xp[-1], right, value)


def _like(fill: Any) -> Callable[..., Terms]:
    return lambda x, dtype=None, shape=None, **_: terms(np.full(np.shape(x) if shape is None else shape, fill, object))


_INVERSE = "If the matrix is constant, write np.linalg.inv(M) @ y. Otherwise write out the solution."
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.clip: _clip,
    np.select: _select,
    np.interp: _interp,
    np.zeros_like: _like(0.0),
    np.ones_like: _like(1.0),
    np.empty_like: _like(None),
    np.shape: lambda x: _plain(x).shape,
    np.dot: lambda a, b: _wrapped(np.dot(_plain(a), _plain(b))),
    **dict.fromkeys((np.round, np.around), _needs_value(NUMBER, "Write np.floor(x + 0.5).")),
    **dict.fromkeys((np.linalg.solve, np.linalg.inv), _needs_value("a linear system cannot be traced", _INVERSE)),
    np.nan_to_num: _needs_value("a model cannot test for NaN", "Guard the formula: np.where(N > 0, I / N, 0)."),
}


def _as_arrays(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_as_arrays, value))
    return terms(value) if isinstance(value, Term) else value


def _function(function: Any, args: Any, options: Any) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*args, **options)
    carrier = terms([])  # ndarray's own method runs NumPy's code, whose arithmetic comes back here
    return _wrapped(np.ndarray.__array_function__(carrier, function, (Terms,), _as_arrays(args), options))
