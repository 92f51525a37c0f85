"""Which datasets a study's ensemble has. docs/ensemble.md describes them."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.compute.control import LEAST_COST, MEASURES
from odesweep.engine.reading.dimensions import Array, Dimension, Position, stem
from odesweep.engine.study.plan import Plan
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.status import Status

GROUPS = "parameters", "outputs", "trajectories", "diagnostics"
DIAGNOSTICS = {
    "method": "the method that solved the draw, or the last to fail",
    "steps": "steps taken",
    "retries": "steps that failed the error test and were taken again, shorter",
    "negative": "index of the first compartment that went clearly negative, or -1; with status 17 or 18, of the event",
}
FIXED = "fixed"  # the distribution of an element that is stored only to make its array whole
_AT_THE_ROOT = (*GROUPS, "draw", "time", "status", "scenarios", "control", "inputs", "knot", "integrity")


class Column(NamedTuple):
    """What has a row for each draw: a dataset, or the element at a `position` in the dataset of an array."""

    path: str
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any]
    dimensions: tuple[Dimension, ...] = ()
    position: Position = ()

    @property
    def dataset(self) -> str:
        folder, _, name = self.path.rpartition("/")
        return f"{folder}/{dataset_name(stem(name))}" if self.position else self.path


def dataset_name(name: str) -> str:
    """netCDF readers take a dataset that is named like a dimension for its coordinate. A label may have a slash."""
    return f"{name}-values" if name in ("draw", "time") else name.replace("%", "%25").replace("/", "%2F")


def own_name(dataset: str) -> str:
    return dataset.removesuffix("-values").replace("%2F", "/").replace("%25", "%")


def scale_names(dimensions: Sequence[Dimension], taken: Sequence[str] = _AT_THE_ROOT) -> list[str]:
    """xarray needs a name of its own for each axis, so the second over age is age_2."""
    counts = [dimensions[: i + 1].count(each) for i, each in enumerate(dimensions)]
    names = [each.name + f"_{count}" * (count > 1) for each, count in zip(dimensions, counts, strict=True)]
    return [name + "_" * (name in taken) for name in names]


def described(plan: Plan, name: str) -> dict[str, str]:
    entry = plan.model.system.entries[name]
    return {"units": entry.unit, "long_name": entry.about}


def _columns(
    prefix: str, dtype: Any, facts: Mapping[str, Mapping[str, Any]], arrays: Mapping[str, Array]
) -> list[Column]:
    """The elements of an array share a dataset if they are all there, in order."""
    names, places = list(facts), dict[str, tuple[tuple[Dimension, ...], Position]]()
    rows = {name: i for i, name in enumerate(names)}
    for array in (array for array in arrays.values() if not array.sparse):
        elements = list(array.elements.values())
        if names[(first := rows.get(elements[0], 0)) : first + len(elements)] == elements:
            places |= {name: (array.dimensions, at) for at, name in array.elements.items()}
    return [Column(prefix + dataset_name(x), np.dtype(dtype), facts[x], *places.get(x, ((), ()))) for x in names]


def _prefixes(plan: Plan) -> list[str]:
    """Of the study's own results, and of each scenario's."""
    return ["", *(f"scenarios/{i}/" for i in range(len(plan.scenarios)))]


def tables_of(plan: Plan) -> list[Column]:
    """Those that also have a value at each time."""
    dtype, arrays = np.dtype(plan.file.keep.precision).newbyteorder("<"), plan.model.system.names.arrays
    groups = {f"{prefix}trajectories/": plan.kept for prefix in _prefixes(plan)}
    for i, controls in enumerate(plan.control_of_each.strategies.values() if plan.control_of_each else ()):
        groups[f"control/{i}/schedule-"] = controls
    return [
        x for key, names in groups.items() for x in _columns(key, dtype, {y: described(plan, y) for y in names}, arrays)
    ]


def stored_parameters(plan: Plan) -> list[str]:
    """Those that vary or are tuned. An array that mostly does, such as a matrix with some zeros, is stored whole."""
    names = list[str]()
    for name, group in ((name, list(group)) for name, group in groupby([*plan.varied, *plan.tuned], stem)):
        whole = plan.model.system.names.members(name)
        mostly = 2 * len(group) > len(whole) and not getattr(plan.model.system.names.arrays.get(name), "sparse", False)
        names += whole if mostly and group == [x for x in whole if x not in plan.fixed] else group
    return names


def columns_of(plan: Plan) -> list[Column]:
    """With the status last."""
    outputs, columns = plan.draw_solver.outputs, [Column("draw", np.dtype("<i8"), {})]
    texts = {name: str(each) for name, each in plan.varied.items()} | {x: str(y.target) for x, y in plan.tuned.items()}
    texts |= {
        name: f"posterior, from the prior {texts[name]}" for name in (plan.posterior.names if plan.posterior else ())
    }
    varied = {x: described(plan, x) | {"distribution": texts.get(x, FIXED)} for x in stored_parameters(plan)}
    columns += _columns("parameters/", "<f8", varied, plan.model.system.names.arrays)
    facts: dict[str, Any] = {
        name: {"units": outputs.units[name], "long_name": entry.about}
        | {"formula": str(entry.value), "solved": np.uint8(name in outputs.solved)}
        for name, entry in plan.outputs.items()
    }
    for prefix, solver in zip(_prefixes(plan), plan.solver.solvers.values(), strict=True):
        columns += _columns(f"{prefix}outputs/", "<f8", {x: facts[x] for x in solver.names}, outputs.names.arrays)
    for prefix, name in zip(_prefixes(plan)[1:], plan.scenarios, strict=True):
        columns.append(Column(f"{prefix}status", np.dtype("u1"), {"scenario": name, **_flags(Status)}))
    if plan.control_of_each:
        facts = {"formula": "the least cost of any strategy", "solved": np.uint8(1)}
        columns.append(Column(f"outputs/{LEAST_COST}", np.dtype("<f8"), facts))
        for i, strategy in enumerate(plan.control_of_each.strategies):
            columns += [Column(f"control/{i}/{key}", np.dtype("<f8"), {"long_name": MEASURES[key]}) for key in MEASURES]
            columns.append(Column(f"control/{i}/status", np.dtype("u1"), {"strategy": strategy, **_flags(Status)}))
    for name, about in DIAGNOSTICS.items():
        dtype, codes = ("u1", _flags(Method)) if name == "method" else ("<i4", {})
        columns.append(Column(f"diagnostics/{name}", np.dtype(dtype), {"long_name": about, **codes}))
    return [*columns, Column("status", np.dtype("u1"), _flags(Status))]


def _flags(codes: type[IntEnum]) -> dict[str, Any]:
    """Names for codes, by the CF convention."""
    return {"flag_values": np.array(list(codes), np.uint8), "flag_meanings": " ".join(c.name.lower() for c in codes)}
