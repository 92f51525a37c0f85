"""Ranks, with ties averaged, and the test for a column that has nothing to rank."""

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.columns.column import Column
from odesweep.kernels.arrays import Floats
from odesweep.kernels.columns.sorting import keys_of, sorted_keys

Ranks = NDArray[np.int32]

# What rounding can pile up over a long run, relative to the value.
ROUNDING = 1e-12
# A difference of nearly equal numbers is tiny, and has only its last few bits.
_TINY, _FEW_BITS = 1e-6, 14


def centred_ranks(values: Floats) -> Ranks:
    """Twice each rank less its mean: whole numbers, so exact in half the memory. No value is NaN."""
    count = len(values)
    order, doubtful = _exact_order(values)
    places = np.arange(1 - count, count, 2, dtype=np.int32)
    if len(doubtful):
        close = values[order[doubtful]]
        starts = np.flatnonzero(np.r_[True, close[1:] != close[:-1]])
        sizes = np.diff(starts, append=len(close))
        places[doubtful] = np.repeat(places[doubtful[starts]] + (sizes - 1), sizes)
    ranks = np.empty(count, np.int32)
    ranks[order] = places
    return ranks


def ordering(values: Floats) -> NDArray[np.intp]:
    return _exact_order(values)[0]


def _exact_order(values: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """With the positions in it at which there may be ties."""
    order, doubtful = _near_order(values)
    if ((close := values[order[doubtful]])[1:] < close[:-1]).any():
        order[doubtful] = order[doubtful[np.argsort(close)]]
    return order, doubtful


def _near_order(values: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The order by leading bits alone, and the positions in it whose neighbour has the same ones.

    With the index packed below those bits one plain sort does it, which is faster than argsort.
    """
    index_bits = len(values).bit_length()
    keys = keys_of(values)
    least, most = int(keys.min()), int(keys.max())
    keys -= least
    packed = keys.view(np.uint64)
    packed >>= max(0, (most - least).bit_length() + index_bits - 64)
    packed <<= index_bits
    packed |= np.arange(len(values), dtype=np.uint32)
    packed = sorted_keys(packed, index_bits)
    same = (packed[1:] ^ packed[:-1]) < 2**index_bits
    packed &= 2**index_bits - 1
    return packed.view(np.int64), np.flatnonzero(np.r_[same, False] | np.r_[False, same])


def is_constant(values: Floats | Column) -> bool:
    """Whether the values differ by no more than rounding."""
    low, high = (column := Column.of(values)).low, column.high
    return high == low or high - low <= ROUNDING * max(abs(low), abs(high)) < np.inf


def is_residue(values: Floats | Column) -> bool:
    """Whether the values look like zero but for rounding, as S + I + R - N does."""
    column = Column.of(values)
    return column.size < _TINY and all(column.map(_has_few_bits, column.size))


def _has_few_bits(values: Floats, largest: float) -> bool:
    scaled = np.ldexp(values, _FEW_BITS - np.frexp(largest)[1])
    return bool((scaled == np.floor(scaled)).all())
