"""Builds a model from f(t, y, *parameters), and checks it against f."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from odesweep.engine.model.declarations import Declarations
from odesweep.engine.model.schema import ModelFile
from odesweep.engine.model.system import START, System
from odesweep.engine.model.tracing.formulas import written
from odesweep.engine.model.tracing.rebinding import plain_function
from odesweep.engine.model.tracing.recording import record
from odesweep.engine.model.tracing.terms import Term, Untraceable, term, terms
from odesweep.engine.reading.dimensions import Array, Position, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.expressions import BUILT_IN_NAMES
from odesweep.engine.reading.schema import LONGEST_NAME, validate
from odesweep.engine.reading.tokens import NAME
from odesweep.errors import counted, listing
from odesweep.kernels.symbolic import graph

PLACE = Place("Model.from_function()")
# The check's times. The first is at the initial values, and the others at random states and parameters.
TIMES = 0.0, 0.37, 3.1, 17.3, 59.9, 211.7, 1013.0, 2011.3
_IMPURE = (
    "It must depend on its arguments alone: no random numbers, no values kept from one call to the next, and no "
    "tests of a value's type."
)
TOLERANCE = 1e-7  # of the largest term of a rate
_TIME_NAMES = "t", "time", "times", "ts", "tt", "t0", "_", "_t"
_STATE_NAMES = "y", "Y", "y0", "state", "states"


def traced(f: Callable[..., Any], sections: dict[str, Any]) -> System:
    if not callable(f):
        raise (PLACE / "f").error("a function is needed", "Pass f(t, y, *parameters), which returns the rates.")
    if "equations" in sections:
        raise (PLACE / "equations").error("the function gives the equations", "Remove this.")
    if "name" not in sections and (name := getattr(f, "__name__", "")).isidentifier():
        sections = {"name": name, **sections}
    sections = _with_dimensions(sections)
    own = Declarations(validate(ModelFile, sections | {"equations": {}}, PLACE), Path(), PLACE)
    call = _Caller(f, own)
    places = {x: (array, at) for array in own.arrays.values() for at, x in array.elements.items()}
    leaves = {x: Term(_reference(*places[x]) if x in places else x) for x in own.entries}
    result, variables = record(f, *call.arguments(Term("t"), leaves, terms))
    _check_unpacking(variables, leaves, list(own.states), "state")
    _check_unpacking(variables, leaves, list(own.parameters) * call.bundled, "parameter")
    taken = {*own.homes, *own.dimensions, *BUILT_IN_NAMES, "last", "sum", "size", *map(stem, own.file.events)}
    named = {
        name: value
        for name, value in variables.items()
        if isinstance(value, Term) and name not in taken and NAME.fullmatch(name) and len(name) <= LONGEST_NAME
    }
    formulas, definitions = written(rates := _rates(result, len(own.states)), named, taken)
    again = record(f, *call.arguments(Term("t"), leaves, terms))[0]
    if written(_rates(again, len(own.states)), {}, taken) != written(rates, {}, taken):
        raise (PLACE / "f").error("two calls with the same arguments give different formulas", _IMPURE)
    equations = dict(zip((_key(*places[x]) if x in places else x for x in own.states), formulas, strict=True))
    inlined = own.file.model_dump(exclude_defaults=True)
    inlined |= {"equations": equations, "definitions": definitions | inlined.get("definitions", {})}
    system = System(inlined, PLACE, Path())
    call.check_unused(system)
    _check(system, call)
    return system


def _reference(array: Array, at: Position) -> str:
    """By its labels where they can be quoted, and else by its positions."""
    labels = [(each.labels[i], each.counted, i) for each, i in zip(array.dimensions, at, strict=True)]
    words = [str(i + 1) if counted or "'" in label else f"'{label}'" for label, counted, i in labels]
    return f"{array.name}[{', '.join(words)}]"


def _key(array: Array, at: Position) -> str:
    name = array.elements[at]
    return (
        name
        if "'" in name or "," in "".join(x.labels[i] for x, i in zip(array.dimensions, at, strict=True))
        else _reference(array, at)
    )


def _with_dimensions(sections: dict[str, Any]) -> dict[str, Any]:
    """An array under a plain name gets a dimension of its length for each axis: a declared one, or else a new one."""
    dimensions, changed = sections.get("dimensions", {}), dict[str, Any]()
    if not isinstance(dimensions, Mapping):
        return sections
    dimensions = dict(dimensions)
    declared = {
        name: x if isinstance(x, int) else len(x) for name, x in dimensions.items() if np.ndim(x) or type(x) is int
    }
    taken = {stem(str(key)) for section in sections.values() if isinstance(section, Mapping) for key in section}

    def over(size: int, place: Place) -> str:
        if len(fitting := [name for name, length in declared.items() if length == size]) > 1:
            remedy = f'Name its dimensions, as in "{place.keys[-1]}[{fitting[0]}]".'
            raise place.error(f"both {fitting[0]} and {fitting[1]} have {size} labels", remedy)
        if not fitting:
            fitting = [
                next(x for i in range(1, 10**6) if (x := f"group{i if i > 1 else ''}") not in {*taken, *dimensions})
            ]
            dimensions[fitting[0]] = declared[fitting[0]] = size
        return fitting[0]

    for section in "states", "parameters":
        if not hasattr(entries := sections.get(section, {}), "items"):
            example = '{"S": 990, "I": 10}' if section == "states" else '{"beta": 0.3, "gamma": 0.1}'
            raise (PLACE / section).error("names are needed", f"Give a dict in the function's order, as in {example}.")
        changed[section] = {}
        for key, entry in entries.items():
            try:
                shape = np.shape(entry.get("value", 0) if isinstance(entry, Mapping) else entry)
            except ValueError:
                raise (PLACE / section / key).error("the rows differ in length", "Give a whole array.") from None
            if shape and "[" not in str(key):
                key = f"{key}[{', '.join(over(size, PLACE / section / key) for size in shape)}]"
            changed[section][key] = entry
    return sections | changed | {"dimensions": dimensions}


class _Bundle(tuple[Any, ...]):
    """All the parameters in one argument, to be read as p[0], p["beta"] or p.beta, or unpacked."""

    def __new__(cls, values: Mapping[str, Any]) -> "_Bundle":
        vars(bundle := super().__new__(cls, values.values())).update(values)
        return bundle

    def __getitem__(self, key: Any) -> Any:
        return vars(self)[key] if isinstance(key, str) else super().__getitem__(key)

    def __contains__(self, key: object) -> bool:
        return key in vars(self)

    def get(self, key: str, default: Any = None) -> Any:
        return vars(self).get(key, default)

    def values(self) -> Any:
        return vars(self).values()


class _Caller:
    """Lays values out as the function's arguments: the parameters, and then any controls and inputs."""

    def __init__(self, f: Callable[..., Any], own: Declarations) -> None:
        self.f, self._states, self._arrays = f, list(own.states), own.arrays
        self._names = [name for name, home in own.homes.items() if home in ("parameters", "controls", "inputs")]
        self._offered, self._swapped, self._by_name, self.bundled = self._names, False, False, False
        try:
            signature = inspect.signature(plain_function(f))
        except (TypeError, ValueError):
            return
        words = [x.name for x in signature.parameters.values() if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]
        if len(words) > 1:  # odeint has the time second
            states = {*_STATE_NAMES, *map(stem, own.states)}
            timed, stately = ([x in kind for x in words[:2]] for kind in (_TIME_NAMES, states))
            self._swapped = timed == [False, True] or (stately == [True, False] and not timed[0])
        only_by_position = any(x.kind == x.POSITIONAL_ONLY for x in list(signature.parameters.values())[2:])
        # Parameters that only an event or an initial value uses need not be arguments, if the others are named.
        closed = all(x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD) for x in signature.parameters.values())
        if closed and len(words) == 3 and len(self._names) > 1 and words[2] not in self._names:
            self.bundled = True
            return
        if closed and set(words[2:]) <= set(self._names):
            self._names = words[2:]
        self._by_name = set(self._names) <= set(words[2:]) and not only_by_position
        for name, word in zip(self._names, words[2:], strict=False) if not self._by_name else ():
            if name != word and (word in self._names or name in words[2:]):
                fault = f"{name} would be passed as the function's argument {word}"
                raise (PLACE / "parameters").error(
                    fault, f"List them in the function's order: {listing(words[2:], 40)}."
                )
        try:
            signature.bind(0, 0, *self._names * (not self._by_name), **dict.fromkeys(self._names * self._by_name))
        except TypeError:
            remedy = "Give one entry in parameters for each argument after t and y."
            given = counted(len(self._names), "parameter")
            fault = f"f({', '.join(signature.parameters)}) cannot be called with t, y and {given}"
            raise (PLACE / "f").error(fault, remedy) from None

    def check_unused(self, system: System) -> None:
        """If f reads a global of that name, varying the parameter would quietly change nothing."""
        code = getattr(plain_function(self.f), "__code__", None)
        roots = [*system.formulas(), *system.initial(()).values(), *(system.names[x] for x in system.definitions)]
        used = set(graph.walk(roots))
        for name in (name for name in self._offered if name not in self._names):
            read = code and name in (*code.co_names, *code.co_freevars)
            if read or used.isdisjoint(system.names[x] for x in system.names.members(name)):
                raise (PLACE / "parameters" / name).error(
                    f"f has no argument {name}", "Add it after t and y, or remove it here."
                )

    def arguments(self, time: Any, values: Mapping[str, Any], array: Callable[[Any], Any]) -> tuple[list[Any], Any]:
        def whole(name: str) -> Any:
            if name not in self._arrays:
                return values[name]
            cells = np.full(self._arrays[name].shape, 0.0, object)
            for at, element in self._arrays[name].elements.items():
                cells[at] = values[element]
            return array(cells)

        first, rest = [time, array([values[name] for name in self._states])], {x: whole(x) for x in self._names}
        first = first[:: -1 if self._swapped else 1]
        if self.bundled:
            return [*first, _Bundle(rest)], {}
        return (first, rest) if self._by_name else ([*first, *rest.values()], {})


def _check_unpacking(variables: Mapping[str, Any], leaves: Mapping[str, Term], names: Sequence[str], kind: str) -> None:
    """S, I, R = y must not be given the states in another order, since no later check could tell."""
    owners, stems = {id(leaves[name]): stem(name) for name in names}, set(map(stem, names))
    for name in (name for name in variables if name in stems):
        held = {owners.get(id(x)) for x in np.asarray(variables[name], dtype=object).flat}
        if len(held) == 1 and (other := held.pop()) not in (name, None):
            fault = f"the function's variable {name} holds the {kind} {other}"
            raise (PLACE / f"{kind}s").error(
                fault, f"List the {kind}s in the order in which the function unpacks them."
            )


def _flat(result: Any) -> list[Any]:
    if isinstance(result, list | tuple):
        return [x for each in result for x in _flat(each)]
    return list(np.asarray(result, dtype=object).flat)


def _rates(result: Any, states: int) -> list[Term]:
    try:
        rates = list(map(term, _flat(result)))
    except Untraceable as error:
        raise (PLACE / "f").error(f"in what it returns, {error.args[0]}", error.args[1]) from None
    if len(rates) != states:
        fault = f"it returns {counted(len(rates), 'rate')} for {counted(states, 'state')}"
        raise (PLACE / "f").error(fault, "Return one rate for each state, in their order.")
    return rates


def _summands(rate: graph.Node) -> list[graph.Node]:
    return graph.walk([rate], needs=lambda node: node.args if node.op in ("add", "sub", "neg") else ())


def _check(system: System, call: _Caller) -> None:
    """It finds what symbols cannot show: random numbers, a count of the calls, or a test of a value's type."""
    random, compared, failure = np.random.default_rng(0), False, ""
    starts = graph.evaluate(list(system.initial(()).values()), graph.point(system.defaults | {START.name: 0.0}))
    typical = np.nan_to_num(np.array(starts, float))
    usual = np.median(abs(typical[typical != 0])) if typical.any() else 1.0
    summands = [_summands(rate) for rate in system.rates.values()]
    given = [name for name in system.entries if name in system.inputs or name in system.series]
    nodes = list(dict.fromkeys([*(system.names[x] for x in given), *(node for each in summands for node in each)]))
    evaluate = graph.evaluator(nodes)
    for time in TIMES:
        y = np.where(typical, typical, 0.1 * usual) * random.uniform(0.3, 1.7, len(typical)) if time else typical
        values = {x: (v or 0.1) * random.uniform(0.8, 1) if time else v for x, v in system.defaults.items()}
        leaves = graph.point(values) | dict(zip(map(graph.state, system.rates), y, strict=True)) | {graph.TIME: time}
        found = dict(zip(nodes, map(np.float64, evaluate(leaves)), strict=True))
        args, keywords = call.arguments(
            np.float64(time), {x: found[system.names[x]] for x in given}, lambda x: np.array(x, float)
        )
        try:
            with np.errstate(all="ignore"):
                expected = [float(x) for x in _flat(plain_function(call.f)(*args, **keywords))]
        except Exception as error:  # it need not be defined at a point of our choosing
            failure = f": {type(error).__name__}: {error}"[:200]
            continue
        for (name, rate), parts, true in zip(system.rates.items(), summands, expected, strict=False):
            size = max([abs(true), *(abs(found[x]) for x in parts if math.isfinite(found[x]))])
            compared |= math.isfinite(true)
            if math.isfinite(true) and not abs(found[rate] - true) <= TOLERANCE * size:
                fault = f"at t = {time:g} it gives {true:.9g} for d{name}/dt, but its trace gives {found[rate]:.9g}"
                raise (PLACE / "f").error(fault, _IMPURE)
    if not compared:
        fault = f"it gives no finite rate when it is called with numbers{failure}"
        raise (PLACE / "f").error(fault, "Check that f(0, y, *parameters) works at the initial values.")
