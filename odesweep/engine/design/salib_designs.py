"""SALib's designs, as probabilities. SALib would scale them itself, but has fewer distributions and no truncation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odesweep.engine.design.design import Design
from odesweep.kernels.arrays import Floats

# An unbounded distribution has no value at 0 or 1, which a design can reach.
_EDGE = 2.0**-52
_BITS = 30  # of a Sobol point, as in SALib


def problem(design: Design, names: Sequence[str]) -> dict[str, Any]:
    """On the unit cube. The groups are numbered, so that no name of the user's can confuse SALib."""
    homes = {j: f"group {i}" for i, places in enumerate(design.factors(names).values()) for j in places}
    groups = [homes[j] for j in range(len(names))] if design.groups else None
    return {"num_vars": len(names), "names": list(names), "bounds": [[0, 1]] * len(names), "groups": groups}


class SobolBases:
    """Any of the samples of SciPy's sequence, without those before them.

    With `sobol_pattern` this is what SALib.sample.sobol gives, bit for bit, and a test holds that. SALib copies each
    number in Python, which takes three times as long as solving the draws, and holds all the rows at once.
    """

    def __init__(self, design: Design, count: int) -> None:
        from scipy.stats import qmc

        engine, steps = qmc.Sobol(2 * count, seed=design.seed, bits=_BITS), []

        def next_point() -> Any:
            return np.ldexp(engine.random(1)[0], _BITS).astype(np.uint32)

        # In Gray's code, point i is the one before it with the step of i's lowest bit.
        self._first = point = next_point()
        for bit in range(((design.samples or 1) - 1).bit_length()):
            if bit > 1:
                engine.fast_forward(2**bit - 1 - engine.num_generated)
                point = next_point()
            steps.append(point ^ (point := next_point()))
        self._steps = np.array(steps)

    def __call__(self, samples: range) -> Floats:
        """By matrix A or B, name and sample."""
        gray, later = samples.start ^ samples.start >> 1, np.arange(samples.start + 1, samples.stop)
        first = np.bitwise_xor.reduce([self._first, *(x for bit, x in enumerate(self._steps) if gray >> bit & 1)])
        points = np.bitwise_xor.accumulate(np.vstack([first, self._steps[np.bitwise_count((later & -later) - 1)]]))
        return np.clip(points.T * 2.0**-_BITS, _EDGE, 1 - _EDGE, order="C").reshape(2, -1, len(samples))


def sobol_pattern(design: Design, names: Sequence[str]) -> Any:
    """By name and row of a sample: 1 where the value is from B."""
    crossed = np.array([np.isin(range(len(names)), places) for places in design.factors(names).values()], np.intp).T
    ends = np.zeros((len(names), 1), np.intp)
    return np.hstack([ends, crossed, *[1 - crossed] * bool(design.second_order), 1 + ends])


def morris_rows(design: Design, names: Sequence[str]) -> Floats:
    from SALib.sample import morris

    return morris.sample(problem(design, names), design.samples, design.levels, seed=design.seed).clip(0, 1).T


def fast_rows(design: Design, names: Sequence[str]) -> Floats:
    """Each repeat has phases of its own. The first is SALib's for this seed."""
    from SALib.sample import fast_sampler

    seeds = [design.seed, *([design.seed, repeat] for repeat in range(1, design.repeats or 1))]
    curves = [fast_sampler.sample(problem(design, names), design.samples, design.harmonics, seed) for seed in seeds]
    return np.clip(np.vstack(curves).T, _EDGE, 1 - _EDGE)
