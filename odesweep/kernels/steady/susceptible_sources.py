"""Where each infected or recovered compartment's people came from, read off the equations.

A closed population has a line of disease-free states. The one that is meant has everybody back where they were
before infection. An open population forgets its start, so none of this matters there.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.symbolic.graph import ZERO, Node, needed

SAMPLES = 64
# The share of the largest compartment that an empty one is given, so that no flow is idle.
TRACE = 1e-3


def occupied(initial: Floats) -> Floats:
    return np.where(initial > 0, initial, TRACE * (np.nanmax(abs(initial), initial=0) or 1))


def sources(
    rates: Mapping[Node, Node], infected: Sequence[Node], new: Mapping[Node, Node], point: Point, y: Floats
) -> dict[Node, Node]:
    """The susceptible compartment behind each that has one. `point` and `y` are typical, with no zeros."""
    states = list(rates)
    here = point | dict(zip(states, y, strict=True))
    healthy = np.array([leaf not in infected for leaf in states])
    result: dict[Node, Node] = {}
    for leaf, pulls in zip(new, Field(list(new.values()), states).jacobian(here, 1)[..., 0], strict=True):
        if (weights := np.nan_to_num(pulls * y) * healthy).max() > 0:
            result[leaf] = states[weights.argmax()]
    susceptible, queue = set(result.values()), list(result)
    # Each parameter is made smaller at random, which keeps a share a share. People who move from one compartment
    # to another then never arrive faster than they leave, but shed pathogens do.
    random = np.random.default_rng(0)
    shrunk = here | {leaf: value * random.random(SAMPLES) ** 4 for leaf, value in point.items()}
    # A predator gains nothing while there is none, so each destination is tried empty.
    emptied = point | dict(zip(states, y[:, None] * (1 - np.eye(len(y))), strict=True))
    shrunk |= dict.fromkeys(susceptible, 0.0)  # so that infection hides no flow into them
    # Each leaver goes to one place. A running total, such as cumulative cases, gets only what no other state takes.
    read = needed(rates)
    order = sorted(
        range(len(states)), key=lambda i: (states[i] not in read, states[i] not in {*susceptible, *infected})
    )
    for leaf in queue:
        by_leaf = Field([*rates.values(), new.get(leaf, ZERO) - rates[leaf]], [leaf])
        *column, leaving = by_leaf.jacobian(shrunk, SAMPLES)[:, 0]
        fills = np.diagonal(by_leaf.jacobian(emptied, len(y))[:, 0]) > 0
        slack = 1e-12 * np.abs([*column, leaving]).max(0)
        left, fills = leaving.copy(), fills & (np.array(column) > slack).any(1)
        for i in order:
            if fills[i] and states[i] is not leaf and ((column[i] <= left + slack) | ~(leaving > 0)).all():
                left -= column[i]
                if states[i] not in result and states[i] not in susceptible:
                    result[states[i]] = result[leaf]
                    queue.append(states[i])
    return result
