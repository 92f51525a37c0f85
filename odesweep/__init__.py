"""Ensembles of ODE models on SIMD kernels.

The names in `__all__` are the whole public API. They are imported on first use, so that
`odesweep --help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from odesweep.engine.as_function import as_function
    from odesweep.engine.ensemble import open_ensemble
    from odesweep.engine.model import Model
    from odesweep.engine.simulate import simulate
    from odesweep.errors import InputError, ResultWarning
    from odesweep.studies.catalog import load_model
    from odesweep.studies.control.api import optimal_control
    from odesweep.studies.cycle.api import cycle
    from odesweep.studies.equilibria.api import eigenvalues, equilibrium
    from odesweep.studies.prcc.api import prcc
    from odesweep.studies.r0.api import r0
    from odesweep.studies.run import run_study
    from odesweep.studies.sensitivity.api import gradient, sensitivity
    from odesweep.studies.threshold.api import threshold

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Model",
    "ResultWarning",
    "as_function",
    "cycle",
    "eigenvalues",
    "equilibrium",
    "gradient",
    "load_model",
    "open_ensemble",
    "optimal_control",
    "prcc",
    "r0",
    "run_study",
    "sensitivity",
    "simulate",
    "threshold",
]

_HOMES = {
    "InputError": "errors",
    "Model": "engine.model",
    "ResultWarning": "errors",
    "as_function": "engine.as_function",
    "cycle": "studies.cycle.api",
    "eigenvalues": "studies.equilibria.api",
    "equilibrium": "studies.equilibria.api",
    "gradient": "studies.sensitivity.api",
    "load_model": "studies.catalog",
    "open_ensemble": "engine.ensemble",
    "optimal_control": "studies.control.api",
    "prcc": "studies.prcc.api",
    "r0": "studies.r0.api",
    "run_study": "studies.run",
    "sensitivity": "studies.sensitivity.api",
    "simulate": "engine.simulate",
    "threshold": "studies.threshold.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'odesweep' has no attribute {name!r}")
    return getattr(import_module(f"odesweep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
