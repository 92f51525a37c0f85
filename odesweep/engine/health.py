"""Tells the user what went wrong, or nearly wrong, with the draws."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from odesweep.errors import listing
from odesweep.kernels.launch import Stepping
from odesweep.kernels.status import EXPLANATIONS, Status


def troubles(
    status: NDArray[np.uint8],
    retries: NDArray[np.int32],
    negative: NDArray[np.int32],
    states: Sequence[str],
    stepping: Stepping,
) -> list[str]:
    """A message for each kind of trouble, with the number of draws that had it."""

    def share(count: int) -> str:
        return f"{count:,} of {len(status):,} draws ({100 * count / len(status):.3g} %)"

    messages = []
    for code, (what, remedy) in EXPLANATIONS.items():
        if count := int(np.count_nonzero(status == code)):
            messages.append(f"{share(count)} failed with status {code.value}: {what}. {remedy}")
    ok = status == Status.OK
    if stepping.dt and (count := int(np.count_nonzero(ok & (retries > 0)))):
        messages.append(
            f"{share(count)} failed the error test at dt = {stepping.dt:g}, and were solved with shorter "
            "steps where they needed them. Lower dt, or leave it out, to avoid the retries."
        )
    if len(which := negative[ok & (negative >= 0)]):
        names = listing(states[index] for index in np.unique(which))
        messages.append(
            f"In {share(len(which))} a compartment went clearly negative: {names}. "
            "Check that each outflow vanishes when its compartment is empty, and that no rate or "
            "initial value is negative."
        )
    return messages
