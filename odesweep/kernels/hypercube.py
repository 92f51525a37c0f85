"""One column of a Latin hypercube, computed draw by draw.

A keyed permutation gives each draw its stratum, and a hash its place within the stratum. So any
chunk of a design costs only its own memory, and is the same however the draws are split.
"""

from numba import uint64

from odesweep.kernels.lanes import Pointer, compiled

# Four make a Feistel network pseudo-random; small designs, with few values a half, want more.
ROUNDS = 8


@compiled
def _mix(x: int) -> int:
    """The finaliser of SplitMix64."""
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@compiled
def _shuffle(index: int, side: int, keys: Pointer) -> int:
    """A permutation of range(side * side): a Feistel network that adds modulo `side`."""
    left, right = index // side, index % side
    for turn in range(ROUNDS):
        left += ((_mix(keys[turn] + right) >> uint64(32)) * side) >> uint64(32)
        left, right = right, left - side if left >= side else left
    return left * side + right


@compiled
def hypercube(keys: Pointer, draws: int, side: int, first: int, count: int, out: Pointer) -> None:
    """Probabilities for `count` draws from `first` on. Needs ROUNDS + 1 keys, and side * side >= draws."""
    for i in range(count):
        draw = uint64(first + i)
        stratum = _shuffle(draw, uint64(side), keys)
        while stratum >= uint64(draws):  # following the cycle back into range keeps it a permutation
            stratum = _shuffle(stratum, uint64(side), keys)
        # 20 bits keep the sum exact, so that rounding never reaches 0, 1 or the next stratum.
        within = ((_mix(keys[ROUNDS] + draw) >> uint64(44)) + 0.5) * 2.0**-20
        out[i] = (stratum + within) / draws
