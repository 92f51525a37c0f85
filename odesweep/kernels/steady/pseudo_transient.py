"""Finds the equilibrium that a population tends to, by implicit Euler steps of growing length.

Unlike Newton's method these keep every conserved total, need no regular Jacobian, and can be refused when
they would make a compartment negative (pseudo-transient continuation: Kelley and Keyes, 1998).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.steady.field import Field, Point
from odesweep.kernels.steady.small_matrices import Flags

MOST_STEPS, GROWTH = 300, 4.0
# Rates as a share of their terms: converged; and converged if rounding keeps them from falling.
BALANCED, STALLED = 1e-13, 1e-9
# Longer steps than needed let rounding move a conserved total, so one that gains this much is not lengthened.
GAIN = 0.03
# For the same reason the flows that change in a step may carry at most this many populations during it.
TURNOVER = 1e6
# A compartment is empty below these shares of its own largest value, or of any compartment's.
EMPTIED, NOISE = 1e-15, 1e-22
# A step may take a compartment this share of the largest below zero. It is then cut by `SHRINK` instead.
OVERSHOOT, SHRINK = 1e-11, 0.01
# The exchange ends when it is this small a part of every balance, or this much slower than the fastest rate.
NEGLIGIBLE, SLOWEST = 0.01, 1e-9


class Step(NamedTuple):
    """Of the draws that took it: (mixing + damping - J) change = f(y) + mixing (start - y)."""

    draws: NDArray[np.intp]
    y: Floats
    change: Floats
    mixing: Floats
    damping: Floats


def settle(
    field: Field, point: Point, start: Floats, tallies: Flags, exchange: bool, path: list[Step] | None = None
) -> tuple[Floats, Floats]:
    """The equilibrium, NaN if there is none, and each state's largest value on the way.

    No rate depends on the `tallies`, which are infinite if they keep changing. With `exchange` the population is
    at first mixed with its start, ever more slowly, so that infection does not vanish in the trough after a wave.
    The steps are added to any `path`.
    """
    result, peaks = np.full(start.shape, np.nan), abs(start)
    active, y, anchor = np.arange(start.shape[1]), start.copy(), start
    previous, still = np.full(len(active), np.inf), np.zeros(start.shape, bool)
    for step in range(MOST_STEPS):
        f, jacobian = field.linearised(field.at(chosen(point, active), y), len(active))
        terms, rate = jacobian.terms(y), jacobian.fastest()
        if not step:
            first = rate * np.sqrt(2)  # irrational, so as to equal no eigenvalue
            mixing, damping = first * exchange, first * (not exchange)
        # Far from a hot spot a compartment may be fed, and still count as empty. Its neighbours then lack as much.
        starved = still[:, active] & (abs(f) <= EMPTIED * peaks[:, active] * rate)
        shares = np.where((f == 0) | starved, 0, abs(f) / terms)
        residual = shares[~tallies].max(0, initial=0)
        done = (mixing == 0) & ((residual <= BALANCED) | ((residual <= STALLED) & (residual > 0.9 * previous)))
        result[:, active[done]] = np.where(tallies[:, None] & (shares > STALLED), f * np.inf, y)[:, done]
        if not (going := ~done & np.isfinite(f).all(0)).all():
            if not going.any():
                break
            arrays: tuple[Any, ...] = active, y, anchor, f, terms, rate, mixing, damping, previous, residual
            jacobian = jacobian.of(going)
            active, y, anchor, f, terms, rate, mixing, damping, previous, residual = (
                each[..., going] for each in arrays
            )
        new = y + (change := jacobian.solver(mixing + damping)(f + mixing * (anchor - y)))
        peak, signed = peaks[:, active], tallies[:, None] | (anchor < 0)
        size = np.maximum(peak, abs(new))[~tallies].max(0, initial=0)
        good = np.isfinite(new).all(0) & (signed | (new >= -OVERSHOOT * size)).all(0)
        good &= jacobian.terms(new - y)[~tallies].max(0, initial=0) <= TURNOVER * size * (mixing + damping)
        if path is not None:
            path.append(Step(active[good], y[:, good], change[:, good], mixing[good], damping[good]))
        new = np.where(signed | (new >= 0), new, SHRINK * y)
        empty = abs(new) < np.maximum(EMPTIED * peak, NOISE * size)
        still[:, active] = good & np.where(empty, y == 0, abs(change) <= BALANCED * abs(y))
        y = np.where(good, np.where(empty, 0, new), y)
        peaks[:, active] = np.maximum(peak, abs(y))

        faint = (mixing * abs(anchor - y) <= NEGLIGIBLE * terms)[~tallies].all(0) & (step > 1)
        ends = good & (mixing > 0) & (faint | (mixing < SLOWEST * rate))
        longer = np.where((mixing == 0) & (residual < GAIN * previous), damping, damping / GROWTH)
        damping = np.where(good, np.where(ends, mixing + damping, longer), GROWTH * np.maximum(damping, mixing))
        mixing = np.where(ends, 0, np.where(good, mixing / GROWTH, mixing))
        previous = np.where(good & (mixing == 0), residual, np.inf)
    return result, peaks
