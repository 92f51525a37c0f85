"""A radix sort of 64-bit keys, from the lowest digit up."""

from odesweep.kernels.jit.lanes import Pointer, compiled, uint64


@compiled
def radix(keys: Pointer, count: int, shift: int, digits: int, places: Pointer, out: Pointer) -> None:
    """Order the keys by the digit at `shift`, and keep the order of those that share it. `digits` is a power of 2."""
    for digit in range(digits):
        places[digit] = 0
    for i in range(count):
        places[(keys[i] >> uint64(shift)) & uint64(digits - 1)] += 1
    total = 0
    for digit in range(digits):
        places[digit], total = total, total + places[digit]
    for i in range(count):
        key = keys[i]
        digit = (key >> uint64(shift)) & uint64(digits - 1)
        place = places[digit]
        out[place], places[digit] = key, place + 1
