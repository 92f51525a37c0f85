"""`odesweep.equilibrium` and `odesweep.eigenvalues`."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.autonomous import KINDS, MOST_DENSE_STATES, Autonomous, check_size
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.steady_state import equilibria_of, usual_kinds
from odesweep.engine.model.files import ModelLike


def equilibrium(
    model: ModelLike, parameters: Any = None, kind: str | None = None, *, threads: int | None = None
) -> pd.DataFrame:
    """The "endemic" or "disease-free" equilibrium, or the "steady-state": a row a draw, and a column a state.

    The steady state is where the initial values lead. It is the default for a model without [infection].
    Where there is none the row is NaN, with a `ResultWarning`. A running total that never stops is infinite.
    """
    call = Call("equilibrium", model, parameters, threads)
    steady, kind = _equilibria(call, kind)
    y, status = steady.equilibrium(kind, call.values, call.draws, call.threads)
    warn(steady.left_out + failures(status))
    return pd.DataFrame(y.T, call.index, list(call.system.rates), copy=False)


def eigenvalues(
    model: ModelLike, parameters: Any = None, kind: str | None = None, *, threads: int | None = None
) -> NDArray[np.complex128]:
    """The Jacobian's eigenvalues at `equilibrium`: a row a draw, by falling real part.

    A conserved total gives an exact 0. States that no rate depends on are left out.
    """
    call = Call("eigenvalues", model, parameters, threads)
    check_size(call.system, "eigenvalues", call.place, MOST_DENSE_STATES)
    steady, kind = _equilibria(call, kind)
    y, values = steady.stability(kind, call.values, call.draws, call.threads)
    warn(steady.left_out + failures(np.isnan(y[0]) * np.uint8(KINDS[kind])))
    return values.T


def _equilibria(call: Call, kind: str | None) -> tuple[Autonomous, str]:
    if (spelled := usual_kinds(call.system)[-1] if kind is None else str(kind).replace("_", "-")) not in KINDS:
        remedy = "Choose 'endemic', 'disease-free' or 'steady-state'."
        raise (call.place / "kind").error(f"{str(kind)[:60]!r} is not available", remedy)
    call.check_memory(3 * len(call.system.rates))
    return equilibria_of(spelled, call.system, call.given, call.fixed, call.place), spelled
