"""Ensembles of ODE models on SIMD kernels.

The names in `__all__` are the whole public API. They are imported on first use, so that
`odesweep --help` answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from odesweep.engine.api.as_function import as_function
    from odesweep.engine.api.simulate import simulate
    from odesweep.engine.model.files import load_model
    from odesweep.engine.model.model import Model
    from odesweep.engine.storage.reader import open_ensemble
    from odesweep.errors import InputError, ResultWarning
    from odesweep.studies.analyses.control.api import optimal_control
    from odesweep.studies.analyses.cycle.api import cycle
    from odesweep.studies.analyses.equilibria.api import eigenvalues, equilibrium
    from odesweep.studies.analyses.prcc.api import prcc
    from odesweep.studies.analyses.r0.api import r0
    from odesweep.studies.analyses.sensitivity.api import gradient, sensitivity
    from odesweep.studies.analyses.threshold.api import threshold
    from odesweep.studies.commands.figures import figures
    from odesweep.studies.commands.run import run_study

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Model",
    "ResultWarning",
    "as_function",
    "cycle",
    "eigenvalues",
    "equilibrium",
    "figures",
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
    "Model": "engine.model.model",
    "ResultWarning": "errors",
    "as_function": "engine.api.as_function",
    "cycle": "studies.analyses.cycle.api",
    "eigenvalues": "studies.analyses.equilibria.api",
    "equilibrium": "studies.analyses.equilibria.api",
    "figures": "studies.commands.figures",
    "gradient": "studies.analyses.sensitivity.api",
    "load_model": "engine.model.files",
    "open_ensemble": "engine.storage.reader",
    "optimal_control": "studies.analyses.control.api",
    "prcc": "studies.analyses.prcc.api",
    "r0": "studies.analyses.r0.api",
    "run_study": "studies.commands.run",
    "sensitivity": "studies.analyses.sensitivity.api",
    "simulate": "engine.api.simulate",
    "threshold": "studies.analyses.threshold.api",
}


if not TYPE_CHECKING:  # so that a type checker reports a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'odesweep' has no attribute {name!r}")
        return getattr(import_module(f"odesweep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
