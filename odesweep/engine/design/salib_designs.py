"""SALib's designs, as probabilities. SALib would scale them itself, but has fewer distributions and no truncation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odesweep.engine.design.design import Design
from odesweep.kernels.arrays import Floats

# An unbounded distribution has no value at 0 or 1, which a design can reach.
_EDGE = 2.0**-52


def problem(design: Design, names: Sequence[str]) -> dict[str, Any]:
    """On the unit cube. The groups are numbered, so that no name of the user's can confuse SALib."""
    homes = {j: f"group {i}" for i, places in enumerate(design.factors(names).values()) for j in places}
    groups = [homes[j] for j in range(len(names))] if design.groups else None
    return {"num_vars": len(names), "names": list(names), "bounds": [[0, 1]] * len(names), "groups": groups}


def sobol_bases(design: Design, count: int) -> Floats:
    """By matrix A or B, name and sample.

    With `sobol_pattern` this is what SALib.sample.sobol gives, bit for bit, and a test holds that. SALib copies each
    number in Python, which takes three times as long as solving the draws, and holds all the rows at once.
    """
    from scipy.stats import qmc

    points = qmc.Sobol(2 * count, seed=design.seed).random(design.samples)
    return np.clip(points.T, _EDGE, 1 - _EDGE, order="C").reshape(2, count, -1)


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
