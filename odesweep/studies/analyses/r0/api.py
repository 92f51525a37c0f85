"""`odesweep.r0`."""

from typing import Any

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.accuracy import Rows, atol_doubts
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.infection import infection_of
from odesweep.engine.model.files import ModelLike
from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.solve.launch import Stepping


def r0(
    model: ModelLike,
    parameters: Any = None,
    period: float | None = None,
    *,
    averaged: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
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
        seasons = call.seasons(period, 0, rtol, atol)
        infection, compute = seasons.infection(call.place), seasons.averaged_r0 if averaged else seasons.r0
        values, *_, status, _ = seasons.over_draws(compute, call.values, call.draws, call.threads)

        def again(other: Stepping, rows: Rows) -> Floats:
            free = seasons.stepped(other)
            return free.over_draws(free.r0, chosen(call.values, rows), len(rows), call.threads)[0][None]

        warn(seasons.averaged_doubts if averaged else atol_doubts(seasons.stepping, values[None], again, "R0"))
    warn(infection.doubts + failures(status))
    return values
