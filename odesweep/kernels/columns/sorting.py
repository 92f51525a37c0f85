"""Sorting a column of draws.

NumPy's AVX-512 sort uses an instruction that Zen 4 runs in microcode, and takes five times as long there as its AVX2
one. Turning AVX-512 off in NumPy would change the bits of `exp` and `log`, so that CPU gets a radix sort.
"""

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats
from odesweep.kernels.jit import cpu
from odesweep.kernels.jit.templates import scalar_function

Keys = NDArray[np.uint64]

DIGIT_BITS = 11
# Fewer values do not repay compiling.
FEWEST = 2**15


def keys_of(values: Floats) -> NDArray[np.int64]:
    """Whole numbers in the same order, as a copy. -0.0 counts as 0.0, and no value is NaN."""
    return _flipped(np.add(values, 0.0, dtype=np.float64).view(np.int64))


def _flipped(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Negative doubles count backwards. This is its own inverse."""
    if bits.min() < 0:
        bits ^= (bits >> 63) & np.int64(2**63 - 1)
    return bits


def ascending(values: Floats) -> Floats:
    if not _by_radix(values) or values.dtype != np.float64 or np.isnan(values.max()):
        return np.sort(values)
    keys = keys_of(values)
    keys -= (least := keys.min())
    keys = sorted_keys(keys.view(np.uint64)).view(np.int64)
    keys += least
    return _flipped(keys).view(np.float64)


def sorted_keys(keys: Keys, sorted_bits: int = 0) -> Keys:
    """The keys are used up. They are already in the order of their lowest `sorted_bits`."""
    if not _by_radix(keys):
        keys.sort()
        return keys
    run, spare = scalar_function("columns.radix"), np.empty_like(keys)
    for shift in range(sorted_bits, int(keys.max()).bit_length(), DIGIT_BITS):
        run(keys, len(keys), shift, 2**DIGIT_BITS, np.empty(2**DIGIT_BITS, np.int64), spare)
        keys, spare = spare, keys
    return keys


def _by_radix(values: Floats | Keys) -> bool:
    return len(values) >= FEWEST and cpu.target()[0] == "znver4"
