"""Arrays of draws, as the kernels take and give them."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Values = Mapping[str, float | Floats]
K = TypeVar("K")
REALS, INTEGERS = np.dtype(np.float64), np.dtype(np.int64)


def aligned(*shape: int) -> Floats:
    memory = np.empty(math.prod(shape) + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)


def rows_where(mask: NDArray[np.bool_]) -> slice | NDArray[np.intp]:
    """An index that copies nothing in the usual case, where all draws are wanted."""
    return slice(None) if mask.all() else np.flatnonzero(mask)


def chosen(values: Mapping[K, Any], draws: Any) -> dict[K, Any]:
    """The values of some draws, given by a slice, indices or a mask."""
    return {key: value[draws] if isinstance(value, np.ndarray) else value for key, value in values.items()}
