"""pandas and xarray objects, put in the order of an array's labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odesweep.engine.model.labels import finder, is_automatic, matched, shape_text
from odesweep.engine.reading.dimensions import Dimension
from odesweep.engine.reading.document import Place


def ordered(data: Any, dimensions: Sequence[Dimension], place: Place) -> Any:
    """As an array, or as a dict where it is in long form. Anything else comes back as it is."""
    if hasattr(data, "dims") and hasattr(data, "coords"):
        data, axes = _of_xarray(data, dimensions, place)
    elif not hasattr(data, "iloc"):
        return data
    elif (data := _indexed(data, dimensions)).ndim == 1 and data.index.nlevels > 1:
        if not data.index.is_unique:
            raise place.error(f"{data.index[data.index.duplicated()][0]} is given twice", "Remove one.")
        return dict(data.items())
    else:
        axes = [
            range(len(axis)) if type(axis).__name__ == "RangeIndex" and not axis.start else list(axis)
            for axis in data.axes
        ]
    if len(axes) != len(dimensions):
        raise place.error(f"the values have the shape {tuple(data.shape)}", f"Give {shape_text(dimensions)}.")
    # With labels on one side of a square matrix, the other side is in their order.
    if len(axes) == 2 and dimensions[0] is dimensions[1] and len(axes[0]) == len(axes[1]):
        named = [
            axis
            for axis in axes
            if not isinstance(axis, range) and (_fits(axis, dimensions[0]) or not is_automatic(axis))
        ]
        axes = named * 2 if len(named) == 1 else axes
    order = [
        np.argsort(
            matched(
                each.labels if axis == range(len(each)) and not _fits(axis, each) else axis,
                each,
                lambda _, *why: place.error(*why),
            )
        )
        for axis, each in zip(axes, dimensions, strict=True)
    ]
    return np.asarray(data)[np.ix_(*order)]


def _fits(labels: Sequence[Any], dimension: Dimension) -> bool:
    return None not in map(finder(dimension), labels)


def _of_xarray(data: Any, dimensions: Sequence[Dimension], place: Place) -> tuple[Any, list[Any]]:
    if sorted(map(str, data.dims)) == sorted(names := [each.name for each in dimensions]):
        data = data.transpose(*names)
    for axis, each in zip(data.dims, dimensions, strict=False):
        proven = axis in data.coords and not each.counted  # by its labels, which are matched later
        if not (proven or axis == each.name or str(axis).startswith("dim_") or dimensions.count(each) > 1):
            raise place.error(
                f"the axis {axis!r} is in the position where {each.name} is needed", f"If it is {each.name}, rename it."
            )
    return data, [data[axis].values.tolist() if axis in data.coords else range(data.sizes[axis]) for axis in data.dims]


def _indexed(data: Any, dimensions: Sequence[Dimension]) -> Any:
    """With its labels in its index, and its axes in the order of the dimensions."""
    names = [each.name for each in dimensions]
    if data.ndim == 2 and data.index.nlevels == 1:
        titles, first = list(data.columns), list(data.columns[: len(names)])
        plain = is_automatic(data.index) and not is_automatic(titles) and not _fits(titles, dimensions[-1])
        if len(titles) == len(names) + 1 and set(names) < set(titles):
            data = data.set_index(list(dict.fromkeys(names)) if len(set(names)) == len(names) else first)
        elif plain and len(names) == 2 and len(titles) > 1 and _fits(titles[1:], dimensions[1]):
            data = data.set_index(titles[0])
        elif plain and len(titles) == len(names) + 1:
            data = data.set_index(first)
    if data.ndim == 2 and data.shape[1] == 1 and data.index.nlevels == len(names):
        data = data.iloc[:, 0]
    if data.ndim == 1:
        named = data.index.nlevels > 1 and sorted(map(str, data.index.names)) == sorted(set(names))
        return data.reorder_levels(names) if named and len(set(names)) == len(names) else data
    if len(names) != 2 or names[0] == names[1]:
        return data
    straight = _fits(data.index, dimensions[0]) and _fits(data.columns, dimensions[1])
    crossed = _fits(data.index, dimensions[1]) and _fits(data.columns, dimensions[0])
    return (
        data.T if data.index.name == names[1] or data.columns.name == names[0] or (crossed and not straight) else data
    )
