"""Tells the user what went wrong, or nearly wrong, with the draws."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.solver import RESOLVED
from odesweep.errors import listing
from odesweep.kernels.launch import Floats, Stepping
from odesweep.kernels.status import EXPLANATIONS, Status


def share(count: int, draws: int) -> str:
    return f"{count:,} of {draws:,} draws ({100 * count / draws:.3g} %)"


def failures(status: NDArray[np.uint8]) -> list[str]:
    return [
        f"{share(count, len(status))} failed with status {code.value}: {what}. {remedy}"
        for code, (what, remedy) in EXPLANATIONS.items()
        if (count := int(np.count_nonzero(status == code)))
    ]


def reason(code: int) -> str:
    return ". ".join(EXPLANATIONS[Status(code)])


def troubles(
    status: NDArray[np.uint8],
    retries: NDArray[np.int32],
    negative: NDArray[np.int32],
    states: Sequence[str],
    stepping: Stepping,
) -> list[str]:
    """A message for each kind of trouble, with the number of draws that had it."""

    messages, ok = failures(status), status == Status.OK
    if stepping.dt and (count := int(np.count_nonzero(ok & (retries > 0)))):
        messages.append(
            f"{share(count, len(status))} failed the error test at dt = {stepping.dt:g}, and were solved with shorter "
            "steps where they needed them. Lower dt, or leave it out, to avoid the retries."
        )
    if len(which := negative[ok & (negative >= 0)]):
        names = listing(states[index] for index in np.unique(which))
        messages.append(
            f"In {share(len(which), len(status))} a compartment went clearly negative: {names}. "
            "Check that each outflow vanishes when its compartment is empty, and that no rate or "
            "initial value is negative."
        )
    return messages


def unresolved(name: str, values: Floats, stepping: Stepping) -> list[str]:
    """A warning if a result of the solver is not 0, yet within its error of that in every draw."""
    size = np.fmax.reduce(np.abs(values), axis=None, initial=0)
    message = f"{name} is too near 0 for atol = {stepping.atol:g} to resolve. If it matters, lower atol."
    return [message] * bool(0 < size < RESOLVED * stepping.atol)
