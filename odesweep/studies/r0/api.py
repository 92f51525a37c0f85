"""`odesweep.r0`."""

from typing import Any

from odesweep.engine.arguments import Call, warn
from odesweep.engine.health import failures
from odesweep.engine.infection import infection_of
from odesweep.engine.model import Model
from odesweep.kernels.launch import Floats


def r0(model: Model, parameters: Any = None, *, threads: int | None = None) -> Floats:
    """R0 for each draw, by the next-generation matrix. Where there is none it is NaN, with a `ResultWarning`."""
    call = Call("r0", model, parameters, threads)
    infection = infection_of(call.system, call.given, call.fixed, call.place)
    values, status = infection.r0(call.values, call.draws, call.threads)
    warn(infection.doubts + failures(status))
    return values
