"""The derivatives of a forced model's R0 and of the start of its cycle, for one chunk of draws.

`scales` has a size for each input and draw.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from odesweep.engine.compute.seasons import Seasons
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.periodic.cycle_slopes import cycle_slopes
from odesweep.kernels.status import Status
from odesweep.kernels.steady.differences import one_sided
from odesweep.kernels.steady.field import Field
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node

# Differences need the periodic R0 to this tolerance.
FOR_DIFFERENCES = 1e-11


def averaged_slopes(seasons: Seasons, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
    """By input and draw."""
    (point, solved), means = seasons.averaged(values, scales.shape[1]), list(seasons.forcing.leaves.values())
    sizes = np.vstack([scales, *(np.where(point[leaf] == 0, 1, abs(point[leaf])) for leaf in means)])
    slopes = seasons.frozen.generation.gradient(point, solved, [*inputs, *means], sizes)
    result = slopes[: len(inputs)]
    for slope, shifts in zip(slopes[len(inputs) :], seasons.forcing.mean_slopes(values, inputs, scales), strict=True):
        result += np.where(shifts == 0, 0, slope * shifts)
    return np.where(seasons.forcing.keeps_period(values, inputs, scales), result, np.nan)


def r0_slopes(seasons: Seasons, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
    """By input and draw."""
    (r0, _, _, y), result = seasons.r0(values, scales.shape[1]), np.full(scales.shape, np.nan)
    if len(good := np.flatnonzero(r0 > 0)):
        some, own, model = chosen(values, good), scales[:, good], seasons.frozen.equilibria
        starts = zip(model.states, model.start_nodes, model.tallies, strict=True)
        returned = {leaf: node for leaf, node, tally in starts if not tally}
        healthy = [leaf for leaf, wanted in zip(seasons.rates, seasons.healthy, strict=True) if wanted]
        start = Field([returned.get(leaf, seasons.model.initial[leaf]) for leaf in healthy], inputs)
        first = start.both(graph.point(some), len(good))
        result[:, good] = seasons.reproduction.slopes(some, y[seasons.healthy][:, good], r0[good], inputs, own, first)
        if seasons.frozen.generation.cornered:  # R0 jumps with the exponent of I^p
            result[:, good] += 0 * averaged_slopes(seasons, some, inputs, own)
    if len(none := np.flatnonzero(r0 == 0)):
        some = chosen(values, none)
        tight = seasons.stepped(replace(seasons.stepping, rtol=FOR_DIFFERENCES, dt=None, method=None))
        for j, leaf in enumerate(inputs):
            shifted = partial(_shifted_r0, tight, some, leaf.name)
            result[j, none] = one_sided(shifted, r0[None, none], scales[j, none])[0]
    return np.where(seasons.forcing.keeps_period(values, inputs, scales), result, np.nan)


def _shifted_r0(seasons: Seasons, values: Values, name: str, step: Floats) -> Floats:
    return seasons.r0({**values, name: values[name] + step}, len(step))[0][None]


def start_slopes(seasons: Seasons, values: Values, inputs: Sequence[Node], scales: Floats) -> Floats:
    """By `cycling` state, input and draw."""
    found, result = seasons.attractor(values, scales.shape[1]), np.full((len(seasons.cycling), *scales.shape), np.nan)
    if len(good := np.flatnonzero(found.status == Status.OK)):
        some = chosen(values, good)
        initial = Field(list(seasons.model.initial.values()), inputs).both(graph.point(some), len(good))
        start = *initial, found.settled[good]
        y, periods = found.y[:, good], found.periods[good]
        result[..., good] = cycle_slopes(seasons.flow, some, y, periods, inputs, scales[:, good], start)
    return np.where(seasons.forcing.keeps_period(values, inputs, scales), result, np.nan)
