"""Turns what a study or a call says of whole arrays into what it says of each element."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from odesweep.engine.design.distributions import Range
from odesweep.engine.model.array_values import Cells, Read, is_single
from odesweep.engine.model.declarations import as_entry, entry_values, value_at
from odesweep.engine.model.frames import ordered
from odesweep.engine.model.labels import matched, shape_text
from odesweep.engine.model.system import START, System
from odesweep.engine.reading.arrays import real_numbers
from odesweep.engine.reading.dimensions import Position, element_name, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import Key
from odesweep.engine.reading.schema import finite_number, formula
from odesweep.kernels.symbolic import graph

T = TypeVar("T")


def for_each(section: Mapping[str, T], system: System, place: Place, twice: str) -> dict[str, T]:
    """The entry of an array for each of its elements. Other keys stay as they are spelled."""
    covered = system.covered(section, place, twice)
    return {name if at else key.text: section[key.text] for name, (key, at) in covered.items()}


def values_of(written: Any, key: Key, system: System, read: Read, folder: Path | None, place: Place) -> Any:
    """One value for all that the key covers, or `Cells`."""
    entry = as_entry(written, key, place) if key.indices else as_entry({"value": written}, key, place)
    array = system.names.arrays.get(key.name)
    # The zeros of a sparse array are not parameters, so any other value there would be lost.
    sparse = entry.model_copy(update={"sparse": True}) if array and array.sparse and not is_single(written) else entry
    values = entry_values(sparse, key, read, folder, place)
    if array and array.sparse and isinstance(values, Cells):
        known = {tuple(key.where(at).values()) for at in key.positions(array)}
        for at in (at for at in values.values if at not in known):
            fault = (
                f"{element_name(key.name, list(key.indices.values()), at)} is fixed at 0, since {key.name} is sparse"
            )
            raise place.error(fault, "Give it a value in the model, or write sparse = false there.")
    return values


def fixed_values(section: Mapping[str, Any], system: System, folder: Path | None, place: Place) -> dict[str, float]:
    """Of [set]."""
    covered = system.covered(section, place, "is set twice")
    keys = {key.text: key for key, _ in covered.values()}
    found = {
        text: values_of(section[text], key, system, finite_number, folder, place / text) for text, key in keys.items()
    }
    return {name if at else key.text: value_at(found[key.text], key, at) for name, (key, at) in covered.items()}


def inlined(changes: Mapping[str, Any], system: System, folder: Path, place: Place) -> dict[str, Any]:
    """A scenario's changes, with the data of their files in them."""
    plain = dict(changes)
    for text in changes:
        if is_single(changes[text]) and not hasattr(changes[text], "tocoo"):
            plain[text] = values_of(changes[text], Key(text, ""), system, formula, folder, place / text)
            continue
        found = values_of(changes[text], key := system.key(text, place / text), system, formula, folder, place / text)
        if isinstance(found, Cells):
            written = found.written(list(key.indices.values()))
            found = {"value": written, "sparse": True} if isinstance(written, dict) else written
        plain[text] = found
    return plain


def varied(
    vary: Mapping[str, Range], changes: Mapping[str, float], start: float, system: System, place: Place
) -> dict[str, Range]:
    """A spread over an array leaves its zeros alone."""
    covered, ranges = system.covered(vary, place, "is varied twice"), for_each(vary, system, place, "")
    if spreads := [name for name, (key, _) in covered.items() if key.indices and vary[key.text].spread]:
        changes = {system.settable(key, place): value for key, value in changes.items()}
        initial, values = system.initial(changes), graph.point(system.defaults | changes | {START.name: start})
        centres = graph.evaluate([initial.get(name) or graph.parameter(name) for name in spreads], values)
        wide = {covered[name][0].text for name, centre in zip(spreads, centres, strict=True) if centre}
        for name, centre in zip(spreads, centres, strict=True):
            if not centre and covered[name][0].text in wide:
                del ranges[name]
    return ranges


def grouped(groups: Mapping[str, list[str]], names: list[str], system: System) -> dict[str, list[str]]:
    """In the groups of a design, an array stands for those of its elements that vary."""
    arrays = {key: name for name, array in system.names.arrays.items() for key in (name, str(array))}
    return {
        group: [x for key in keys for x in [name for name in names if stem(name) == arrays.get(key)] or [key]]
        for group, keys in groups.items()
    }


def by_draw(data: Any, key: Key, system: System, place: Place) -> dict[Position, Any] | Any:
    """What a call gives for an array: by the position of the key's indices, or one thing for all.

    Each is a number, or has a number for each draw.
    """
    dimensions = list(key.indices.values())
    shape, labelled = tuple(map(len, dimensions)), hasattr(data, "keys") or hasattr(data, "coords")
    if (
        len(shape) == 1
        and hasattr(data, "keys")
        and getattr(data, "ndim", 2) == 2
        and getattr(data, "shape", ()) != (*shape, 1)
    ):
        order = matched(labels := list(data.keys()), dimensions[0], lambda _, *why: place.error(*why))
        return {(i,): data[label] for i, label in zip(order, labels, strict=True)}
    if getattr(data, "dims", None) == ("draw",):
        return np.asarray(data)
    if hasattr(data, "coords") and data.ndim == len(shape) + 1:
        data = data.transpose(next((x for x in data.dims if x not in system.names.dimensions), data.dims[0]), ...)
        places = ordered(data[0].copy(data=np.arange(data[0].size).reshape(data[0].shape)), dimensions, place)
        data = np.asarray(data).reshape(len(data), -1)[:, places]
    elif labelled or hasattr(data, "tocoo"):
        return values_of({"value": data}, key, system, finite_number, None, place).values
    if not (array := real_numbers(data, place)).ndim:
        return array
    if array.shape == shape:
        return values_of(array, key, system, finite_number, None, place).values
    if array.shape[1:] == (1,) * len(shape):
        return array.ravel()
    if array.shape[1:] != shape:
        remedy = f"Give {shape_text(dimensions)}. For draws, give the shape (draws, {', '.join(map(str, shape))}), "
        raise place.error(
            f"an array of shape {array.shape} does not fit", f"{remedy}or (draws{', 1' * len(shape)}) for all alike."
        )
    values_of(1.0 * (array != 0).any(0), key, system, finite_number, None, place)  # nothing may be lost
    columns = np.ascontiguousarray(np.moveaxis(array, 0, -1))
    return {(at := tuple(key.where(x).values())): columns[at] for x in key.positions(system.names.arrays[key.name])}
