"""A radix sort of 64-bit keys, from the lowest digit up."""

from numba import uint64

from odesweep.kernels.lanes import Pointer, compiled
from odesweep.kernels.sorting import DIGIT_BITS

_DIGITS = 2**DIGIT_BITS


@compiled
def radix_pass(keys: Pointer, count: int, shift: int, places: Pointer, out: Pointer) -> None:
    """Order the keys by the digit at `shift`, and keep the order of those that share it."""
    for digit in range(_DIGITS):
        places[digit] = 0
    for i in range(count):
        places[(keys[i] >> uint64(shift)) & uint64(_DIGITS - 1)] += 1
    total = 0
    for digit in range(_DIGITS):
        places[digit], total = total, total + places[digit]
    for i in range(count):
        key = keys[i]
        digit = (key >> uint64(shift)) & uint64(_DIGITS - 1)
        place = places[digit]
        out[place], places[digit] = key, place + 1
