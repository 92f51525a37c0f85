"""`odesweep.r0`."""

from typing import Any

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.infection import infection_of
from odesweep.engine.model.model import Model
from odesweep.kernels.arrays import Floats


def r0(
    model: Model,
    parameters: Any = None,
    period: float | None = None,
    *,
    averaged: bool = False,
    rtol: float | None = None,
    threads: int | None = None,
) -> Floats:
    """R0 for each draw, by the next-generation matrix. Where there is none it is NaN, with a `ResultWarning`.

    With the `period` of a model's forcing it is the periodic R0, to `rtol`, or that of the `averaged` model.
    """
    call = Call("r0", model, parameters, threads)
    if period is None:
        if averaged:
            raise call.place.error("averaging needs the period of the forcing", "Give it, as in period=365.")
        infection = infection_of(call.system, call.given, call.fixed, call.place)
        values, status = infection.r0(call.values, call.draws, call.threads)
    else:
        seasons = call.seasons(period, 0, rtol)
        infection, compute = seasons.infection(call.place), seasons.averaged_r0 if averaged else seasons.r0
        values, *_, status, _ = seasons.over_draws(compute, call.values, call.draws, call.threads)
    warn(infection.doubts + failures(status))
    return values
