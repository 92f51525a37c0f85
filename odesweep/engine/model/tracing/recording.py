"""Calls a function with symbols, and explains at the user's own line what cannot be recorded."""

import dis
import linecache
import re
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

from odesweep.engine.model.tracing.rebinding import is_library, rebound
from odesweep.engine.model.tracing.terms import BRANCH, NUMBER, Untraceable, refusals
from odesweep.engine.reading.document import Place
from odesweep.errors import InputError

# A pattern in the part of the line that failed, and what to write in its place.
_REMEDIES = {
    BRANCH: {
        r"^\s*(max|min)\(": "Write np.{0}imum(a, b), or np.{0}(array), in place of {0}().",
        r"^\s*assert\b": "Remove the assert. A draw that fails or goes negative is reported anyway.",
        r"^\s*while\b": "A loop must have a fixed length. Write it as for ... in range(n).",
        r"\b(?:sort|sorted|argmax|argmin|median)\(": "Sorting cannot be traced. Use np.minimum and np.maximum.",
        r"\b(?:and|or|not)\b|<[^,]*<": "Write np.where((a < b) & (b < c), x, y), with &, | and ~ for and, or and not.",
    },
    NUMBER: {
        r"\bmath\.a(sinh?|cosh?|tanh?)\(": "Write np.arc{0} in place of math.a{0}.",
        r"\bmath\.pow\(": "Write a ** b in place of math.pow.",
        r"\bmath\.(\w+)\(": "Write np.{0} in place of math.{0}.",
        r"(?<![\w.])(exp|log|log10|sqrt|sin|cos|tanh?|floor|ceil)\(": "Write np.{0}. The math module's needs a number.",
        r"^\s*[\w.]+\[[^=]*\]\s*(?:[-+*/]?=|$)(?!=)": "Fill a new array from np.zeros, with no dtype.",
    },
}
_SPARSE = "Pass a dense array, as M.toarray() gives. Its zeros cost nothing."
_WRITTEN_OUT = "Write its formula with NumPy. For an interpolator, use np.interp or an input series."
_OTHER = (
    "It is called as f(t, y, *parameters), with symbols in place of numbers. It may use arithmetic, loops and NumPy's "
    'functions on dense arrays. For a table in time use np.interp, or inputs={"name": {"times": ..., "values": ...}}.'
)


def record(f: Any, arguments: Sequence[Any], keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """What it returns, and its own variables at the end, apart from those that a loop sets."""
    frames, earlier, copy = list[FrameType](), sys.getprofile(), rebound(f)

    def first_call(frame: FrameType, event: str, _: Any) -> None:
        if event == "call":
            frames.append(frame)
            sys.setprofile(None)

    token = refusals.set(raised := list[Untraceable]())
    try:
        if earlier is None:  # a profiler that is running could not be put back
            sys.setprofile(first_call)
        result = copy(*arguments, **keywords)
    except Exception as error:
        raise _explained(error, frames) from None
    finally:
        refusals.reset(token)
        if earlier is None:
            sys.setprofile(None)
    if raised:  # and caught by the function itself
        raise _explained(raised[0], frames)
    if not frames:
        return result, {}
    looped = _set_in_loops(frames[0].f_code)
    return result, {name: value for name, value in frames[0].f_locals.items() if name not in looped}


def _set_in_loops(code: CodeType) -> set[str]:
    """Such a name ends up with the value for the last group, which would mislead as a definition."""
    steps = list(dis.get_instructions(code))
    loops = [(x.argval, x.offset) for x in steps if "JUMP_BACKWARD" in x.opname]
    inside = (x.argval for x in steps if "STORE_" in x.opname and any(a <= x.offset <= b for a, b in loops))
    return {name for names in inside for name in (names if isinstance(names, tuple) else [names])}


def _explained(error: BaseException, called: Sequence[FrameType]) -> InputError:
    """`called` has the frame of the function itself, if that was seen."""
    stack, file = traceback.extract_tb(error.__traceback__), called[0].f_code.co_filename if called else ""
    frames = [x for x in stack if x.filename == file or not is_library(x.filename)]
    # NumPy wraps the refusal to be a number in an error of its own.
    cause = next((x for x in (error, error.__cause__, error.__context__) if isinstance(x, Untraceable)), None)
    fault, remedy = cause.args if cause else (f"{type(error).__name__}: {str(error).rstrip('.')[:200]}", _OTHER)
    if not frames:
        return (Place("Model.from_function()") / "f").error(fault, remedy)
    frame, files = frames[-1], {part for x in stack for part in Path(x.filename).parts}
    if "scipy" in files and frame.filename != stack[-1].filename:
        fault, remedy = "SciPy's functions cannot be traced", _SPARSE if "sparse" in files else _WRITTEN_OUT
    line = linecache.getline(frame.filename, frame.lineno or 0).rstrip()
    column = len(line.encode()[: frame.colno or 0].decode(errors="ignore"))
    for pattern, text in _REMEDIES.get(fault, {}).items():
        if match := re.match(pattern, line[column:]) or re.search(pattern, line):
            remedy = text.format(*match.groups())
            break
    place = Place(f"{frame.filename}, line {frame.lineno}, in {frame.name}")
    return place.error(fault, remedy, line.strip(), max(0, column - len(line) + len(line.lstrip())) if line else None)
