"""Where each infected or recovered compartment's people came from, read off the equations.

A closed population has a line of disease-free states. The one that is meant has everybody back where they were
before infection. An open population forgets its start, so none of this matters there.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from odesweep.kernels.arrays import Floats
from odesweep.kernels.steady.field import Field, Point, folded
from odesweep.kernels.symbolic.graph import ZERO, Node, needed
from odesweep.kernels.symbolic.sparse_jacobian import sparse_jacobian

SAMPLES, PAIRS = 64, 1024
# The share of the largest compartment that an empty one is given, so that no flow is idle.
TRACE = 1e-3


def occupied(initial: Floats) -> Floats:
    return np.where(initial > 0, initial, TRACE * (np.nanmax(abs(initial), initial=0) or 1))


def sources(
    rates: Mapping[Node, Node],
    field: Field,
    infected: Sequence[Node],
    new: Mapping[Node, Node],
    point: Point,
    y: Floats,
) -> dict[Node, Node]:
    """The susceptible compartment behind each that has one. `point` and `y` are typical, with no zeros."""
    states = list(rates)
    here = point | dict(zip(states, y, strict=True))
    sick = set(infected)
    healthy = np.array([leaf not in sick for leaf in states])
    result: dict[Node, Node] = {}
    for leaf, pulls in zip(new, Field(list(new.values()), states).linearised(here, 1)[1].rows(0), strict=True):
        if (weights := np.nan_to_num(pulls * y) * healthy).max() > 0:
            result[leaf] = states[weights.argmax()]
    susceptible, queue = set(result.values()), list(result)
    # Each parameter is made smaller at random, which keeps a share a share. People who move from one compartment
    # to another then never arrive faster than they leave, but shed pathogens do.
    random = np.random.default_rng(0)
    shrunk = here | {leaf: value * random.random(SAMPLES) ** 4 for leaf, value in point.items()}
    flows = _flows(rates, new, susceptible, shrunk)
    fills = _fills(field, states, [(i, j) for j, (column, _) in flows.items() for i in column], point, y)
    # Each leaver goes to one place. A running total, such as cumulative cases, gets only what no other state takes.
    read, places, first = needed(rates), {leaf: j for j, leaf in enumerate(states)}, {*susceptible, *infected}
    for leaf in queue:
        column, leaving = flows.get(j := places[leaf], ({}, np.zeros(SAMPLES)))
        slack, left = 1e-12 * np.abs([*column.values(), leaving]).max(0), leaving.copy()
        for i in sorted(column, key=lambda i: (states[i] not in read, states[i] not in first, i)):
            if fills[i, j] and (column[i] > slack).any() and ((column[i] <= left + slack) | ~(leaving > 0)).all():
                left -= column[i]
                if states[i] not in result and states[i] not in susceptible:
                    result[states[i]] = result[leaf]
                    queue.append(states[i])
    return result


def _flows(
    rates: Mapping[Node, Node], new: Mapping[Node, Node], susceptible: set[Node], samples: Point
) -> dict[int, tuple[dict[int, Floats], Floats]]:
    """For each state, how fast it feeds the others and how fast it is left. Nobody is susceptible, so infection hides
    no flow.
    """
    states, empty = list(rates), dict.fromkeys(susceptible, ZERO)
    roots = folded([*rates.values(), *(new.get(leaf, ZERO) - rate for leaf, rate in rates.items())], empty)
    rows, n = sparse_jacobian(roots, states, bordered=False).rows, len(states)
    entries = {(i, j): entry for i in range(n) for j, entry in rows[i].items() if i != j}
    entries |= {(j, j): rows[n + j].get(j, ZERO) for j in range(n)}
    values = dict(zip(entries, Field(list(entries.values())).values(samples, SAMPLES), strict=True))
    flows = {j: (dict[int, Floats](), values[j, j]) for j in range(n)}
    for (i, j), value in values.items():
        if i != j and (value > 0).any():
            flows[j][0][i] = value
    return flows


def _fills(
    field: Field, states: list[Node], pairs: list[tuple[int, int]], point: Point, y: Floats
) -> dict[tuple[int, int], bool]:
    """Whether state j feeds state i while that is empty. A predator gains nothing while there is none."""
    found = dict[tuple[int, int], bool]()
    for some in (pairs[first : first + PAIRS] for first in range(0, len(pairs), PAIRS)):
        targets, origins = np.transpose(some)[:, None] == np.arange(len(states))[:, None]
        slopes = field.along(field.at(point, y[:, None] * ~targets), 1.0 * origins)
        found |= {(i, j): not slopes[i, k] <= 0 for k, (i, j) in enumerate(some)}
    return found
