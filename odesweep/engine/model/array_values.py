"""The values of an array by position: from lists, dicts, NumPy, pandas, xarray or SciPy."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from odesweep.engine.model.frames import ordered
from odesweep.engine.model.labels import matched, shape_text
from odesweep.engine.reading.arrays import real_numbers
from odesweep.engine.reading.dimensions import MOST_ELEMENTS, Dimension, Position, element_name, everywhere, size_of
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Invalid
from odesweep.errors import ResultWarning, counted, listing

# A matrix with more elements than this is sparse if no more than this share of them is other than zero.
SMALL_MATRIX, SPARSE_SHARE = 2500, 0.25

Read = Callable[[Any], Any]  # checks one value


class Cells(NamedTuple):
    """By position. If they are sparse, those that are left out are zero."""

    values: dict[Position, Any]
    sparse: bool = False

    def written(self, dimensions: Sequence[Dimension]) -> Any:
        """As a model file has them: nested lists, or nested tables by label."""
        if not self.sparse:
            return np.array(list(self.values.values()), object).reshape([len(each) for each in dimensions]).tolist()
        tables = dict[str, Any]()
        for at, value in self.values.items():
            table = tables
            for dimension, i in zip(dimensions[:-1], at, strict=False):
                table = table.setdefault(dimension.labels[i], {})
            table[dimensions[-1].labels[at[-1]]] = value
        return tables


def is_single(data: Any) -> bool:
    return isinstance(data, str) or not hasattr(data, "__len__") or getattr(data, "ndim", None) == 0


def cells_of(data: Any, dimensions: Sequence[Dimension], read: Read, sparse: bool | None, place: Place) -> Cells:
    """`sparse` is what the user said of that, if anything."""
    if hasattr(data, "tocoo"):
        _check_shape(data.shape, dimensions, place)
        (matrix := data.tocoo(copy=True)).sum_duplicates()
        positions = zip(*(axis.tolist() for axis in matrix.coords), strict=True)
        values = {at: _one(x, read, place) for at, x in zip(positions, matrix.data.tolist(), strict=True)}
        return finished(values, dimensions, sparse is not False, place)
    if isinstance(array := ordered(data, dimensions, place), np.ndarray) and array.dtype.kind != "O":
        _check_shape(array.shape, dimensions, place)
        array = real_numbers(array, place)
        for at in np.argwhere(~np.isfinite(array))[:1]:
            name = element_name("", dimensions, tuple(at))
            raise place.error(f"the value at {name} is {array[tuple(at)]}", "Give a finite number.")
        sparse = _is_sparse(int(np.count_nonzero(array)), dimensions) if sparse is None else sparse
        at = np.nonzero(array if sparse else np.ones(array.shape, bool))
        return Cells(dict(zip(zip(*(x.tolist() for x in at), strict=True), array[at].tolist(), strict=True)), sparse)
    values = dict[Position, Any]()
    _gather(array, (), dimensions, read, bool(sparse) or len(dimensions) > 1, values, place)
    return finished(values, dimensions, sparse, place)


def _check_shape(shape: Sequence[int], dimensions: Sequence[Dimension], place: Place) -> None:
    if tuple(shape) != tuple(map(len, dimensions)):
        raise place.error(f"the values have the shape {tuple(shape)}", f"Give {shape_text(dimensions)}.")


def _one(value: Any, read: Read, place: Place) -> Any:
    try:
        return value if type(value) is float and math.isfinite(value) else read(value)
    except Invalid as invalid:
        raise place.error(invalid.fault, invalid.remedy) from None


def _gather(
    data: Any,
    at: Position,
    dimensions: Sequence[Dimension],
    read: Read,
    gaps: bool,
    into: dict[Position, Any],
    place: Place,
) -> None:
    """From nested lists and dicts. With `gaps` a dict need not have every label."""
    if len(at) == len(dimensions):
        if not is_single(data):
            raise place.error("the values are nested too deeply", f"Give {shape_text(dimensions)}.")
        into[at] = _one(data, read, place)
        return
    dimension = dimensions[len(at)]
    if isinstance(data, Mapping):
        if any(isinstance(key, tuple) for key in data):  # as in long form
            nested = dict[Any, Any]()
            for key, value in data.items():
                if not isinstance(key, tuple) or len(key) != len(dimensions) - len(at):
                    raise place.error(f"{str(key)[:60]} does not fit", f"Give {shape_text(dimensions)}.")
                nested.setdefault(key[0], {})[key[1:] if len(key) > 2 else key[-1]] = value
            data = nested
        found = [dimension.positions.get(key) if isinstance(key, str) else None for key in data]
        if None in found or not gaps:
            found = [*matched(list(data), dimension, lambda _, *why: place.error(*why), not gaps)]
        parts = zip(found, data.values(), strict=True)
    elif is_single(data) or isinstance(data, set | bytes) or len(data) != len(dimension):
        count = (
            "there is a single value"
            if is_single(data)
            else f"there {'is' if len(data) == 1 else 'are'} {counted(len(data), 'value')}"
        )
        row = f" in the row {element_name('', dimensions[: len(at)], at)}" * bool(at)
        fault = f"{count}{row}, and {dimension.name} has {counted(len(dimension), 'label')}"
        raise place.error(fault, f"Give {shape_text(dimensions)}, or one number for all.")
    else:
        parts = zip(range(len(data)), data, strict=True)
    for i, part in parts:
        assert i is not None
        _gather(part, (*at, i), dimensions, read, gaps, into, place)


def _is_sparse(nonzero: int, dimensions: Sequence[Dimension]) -> bool:
    return len(dimensions) > 1 and size_of(dimensions) > SMALL_MATRIX and nonzero <= SPARSE_SHARE * size_of(dimensions)


def finished(values: dict[Position, Any], dimensions: Sequence[Dimension], sparse: bool | None, place: Place) -> Cells:
    """In order, with the zeros left out or else filled in."""
    size, nonzero = size_of(dimensions), {at: x for at, x in sorted(values.items()) if x != 0}
    nearly_whole = sparse is None and size < 2 * len(values) < 2 * size
    # Nobody moves from a patch to itself, so a diagonal may well be missing.
    if nearly_whole and (lacking := [at for at in everywhere(dimensions) if at not in values and len(set(at)) > 1]):
        names = listing(element_name("", dimensions, at) for at in lacking)
        message = f"{place}: there is no value for {names}, so 0 is taken. If that is meant, add sparse = true."
        warnings.warn(message, ResultWarning, stacklevel=2)
    if _is_sparse(len(nonzero), dimensions) if sparse is None else sparse:
        return Cells(nonzero, True)
    if size > max(2 * len(values), MOST_ELEMENTS):
        fault = f"this has {size:,} elements, and the limit is {MOST_ELEMENTS:,}"
        raise place.error(fault, "Write sparse = true, which leaves the zeros out.")
    return Cells({at: values.get(at, 0.0) for at in everywhere(dimensions)})
