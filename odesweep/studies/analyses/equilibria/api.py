"""`odesweep.equilibrium` and `odesweep.eigenvalues`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.infection import KINDS, Infection, infection_of
from odesweep.engine.model.model import Model


def equilibrium(
    model: Model, parameters: Any = None, kind: str = "endemic", *, threads: int | None = None
) -> pd.DataFrame:
    """The "endemic" or the "disease-free" equilibrium: a row a draw, and a column a state.

    Where there is none the row is NaN, with a `ResultWarning`. A running total that never stops is infinite.
    """
    call = Call("equilibrium", model, parameters, threads)
    infection, kind = _infection(call, kind)
    y, status = infection.equilibrium(kind, call.values, call.draws, call.threads)
    warn(infection.left_out + failures(status))
    return pd.DataFrame(y.T, call.index, list(call.system.rates), copy=False)


def eigenvalues(
    model: Model, parameters: Any = None, kind: str = "endemic", *, threads: int | None = None
) -> NDArray[np.complex128]:
    """The Jacobian's eigenvalues at `equilibrium`: a row a draw, by falling real part.

    A conserved total gives an exact 0. States that no rate depends on are left out.
    """
    call = Call("eigenvalues", model, parameters, threads)
    infection, kind = _infection(call, kind)
    y, values = infection.stability(kind, call.values, call.draws, call.threads)
    warn(infection.left_out + failures(np.isnan(y[0]) * np.uint8(KINDS[kind])))
    return values.T


def _infection(call: Call, kind: str) -> tuple[Infection, str]:
    if (spelled := str(kind).replace("_", "-")) not in KINDS:
        raise (call.place / "kind").error(f"{str(kind)[:60]!r} is not available", "Choose 'endemic' or 'disease-free'.")
    call.check_memory(3 * len(call.system.rates))
    return infection_of(call.system, call.given, call.fixed, call.place), spelled
