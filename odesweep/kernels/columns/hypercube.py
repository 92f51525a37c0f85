"""One column of a Latin hypercube, computed draw by draw.

A keyed permutation gives each draw its stratum, and a hash its place within the stratum. So any
chunk of a design costs only its own memory, and is the same however the draws are split.
"""

from odesweep.kernels.jit.lanes import Pointer, compiled, uint64

# Four make a Feistel network pseudo-random; small designs, with few values a half, want more.
# An even number leaves each half in its own place.
ROUNDS = 8


@compiled
def _mix(x: int) -> int:
    """The finaliser of SplitMix64."""
    x = (x ^ (x >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> uint64(27))) * uint64(0x94D049BB133111EB)
    return x ^ (x >> uint64(31))


@compiled
def _round(left: int, right: int, side: int, key: int) -> int:
    """Of a Feistel network that adds modulo `side`, and so permutes range(side * side)."""
    left += ((_mix(key + right) >> uint64(32)) * side) >> uint64(32)
    return left - side if left >= side else left


@compiled
def hypercube(keys: Pointer, draws: int, side: int, first: int, count: int, halves: Pointer, out: Pointer) -> None:
    """Probabilities for `count` draws from `first` on.

    Needs ROUNDS + 1 keys, side * side >= draws, and room for 2 * count halves. A round is one long chain of
    multiplications, so all draws go through it side by side.
    """
    size = uint64(side)
    left, right = uint64(first) // size, uint64(first) % size
    for i in range(count):
        halves[i], halves[count + i] = left, right
        left, right = (left + uint64(1), uint64(0)) if right + uint64(1) == size else (left, right + uint64(1))
    for turn in range(ROUNDS):
        key, own, other = keys[turn], count * (turn % 2), count * (1 - turn % 2)
        for i in range(count):
            halves[own + i] = _round(halves[own + i], halves[other + i], size, key)
    for i in range(count):
        left, right = halves[i], halves[count + i]
        while left * size + right >= uint64(draws):  # following the cycle back into range keeps it a permutation
            for turn in range(ROUNDS):
                left, right = right, _round(left, right, size, keys[turn])
        # 20 bits keep the sum exact, so that rounding never reaches 0, 1 or the next stratum.
        within = ((_mix(keys[ROUNDS] + uint64(first + i)) >> uint64(44)) + 0.5) * 2.0**-20
        out[i] = (left * size + right + within) / draws
