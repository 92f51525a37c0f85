"""Designs: seeded Latin hypercubes, and grids."""

import hashlib
import math

import numpy as np

from odesweep.engine.distributions import Distribution
from odesweep.kernels import cache, native
from odesweep.kernels.launch import Floats

MOST_DRAWS = 2_000_000_000
ALL = "*"  # stands for every varied name

# A Feistel network on fewer values than this a half mixes poorly.
_SMALLEST_SIDE = 16
_KINDS: list[native.Kind] = [np.dtype(np.uint64), int, int, int, int, np.dtype(np.float64)]


def latin_hypercube(name: str, seed: int, draws: int, chunk: range) -> Floats:
    """The probabilities of the named column for a chunk of draws: over all draws, one in each stratum.

    A column depends on its name and not on its position, so adding a parameter leaves the others alone.
    """
    keys = np.frombuffer(hashlib.shake_256(f"{seed} {name}".encode()).digest(128), "<u8").astype(np.uint64)
    side = max(math.isqrt(draws - 1) + 1, _SMALLEST_SIDE)
    out = np.empty(len(chunk))
    cache.function("hypercube", _KINDS, _build)(keys, draws, side, chunk.start, len(chunk), out)
    return out


def grid_column(distribution: Distribution, counts: list[int], axis: int, chunk: range) -> Floats:
    """Equal steps of probability from end to end, or the middles of the strata if an end is infinite.

    The last axis changes fastest.
    """
    count = counts[axis]
    steps = np.arange(chunk.start, chunk.stop) // math.prod(counts[axis + 1 :]) % count
    if not np.isfinite([distribution.low, distribution.high]).all():
        return distribution.quantiles((steps + 0.5) / count)
    inner = distribution.quantiles(steps / (count - 1))
    return np.where(steps == 0, distribution.low, np.where(steps == count - 1, distribution.high, inner))


def _build() -> bytes:
    from odesweep.kernels.hypercube import hypercube

    return native.object_code(native.template(hypercube, _KINDS))
