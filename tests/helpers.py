import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

from odesweep import Model, load_model
from odesweep.engine.document import Place
from odesweep.engine.model import END, START
from odesweep.engine.outputs import Outputs
from odesweep.engine.problem import problem_for
from odesweep.engine.schema import Quantity
from odesweep.engine.solver import Solver
from odesweep.kernels import graph
from odesweep.kernels.kernel import Kernel

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"


def one_state(rate, initial=1, **parameters):
    return Model(parameters=parameters, states={"x": initial}, equations={"x": rate})


def solve(model, outputs, end, parameters=None, start=0.0, **solver):
    """The kernel's results for these outputs and draws."""
    system = (load_model(model) if isinstance(model, str) else model).system
    given = {name: np.asarray(value, float) if np.ndim(value) else value for name, value in (parameters or {}).items()}
    span = {START.name: start, END.name: end}
    problem = problem_for(system, given)
    entries = {f"output{i}": Quantity(value=text) for i, text in enumerate(outputs)}
    Outputs(entries, system, problem, span, Place("test"))
    kernel = Kernel(problem, Solver(**solver).stepping(start, end, Place("test")))
    return kernel.solve(system.defaults | given | span, max(map(np.size, [0, *given.values()])), np.empty(0))


def by_scipy(model, end, parameters=None, method="DOP853", **options):
    """A tight solution that shares only the parser with the kernels."""
    system = model.system
    values = system.defaults | (parameters or {}) | {START.name: 0.0}
    leaves = {graph.parameter(name): value for name, value in values.items()}
    states, rates = [graph.state(name) for name in system.rates], list(system.rates.values())

    def f(t, y):
        return graph.evaluate(rates, leaves | dict(zip(states, y, strict=True)) | {graph.TIME: t})

    y0 = graph.evaluate(list(system.initial(parameters or {}).values()), leaves)
    return solve_ivp(f, (0, end), y0, method, dense_output=True, **({"rtol": 1e-12, "atol": 1e-14} | options))


def sir_study(**changes):
    study = {
        "model": "sir",
        "time": {"end": 120, "every": 20},
        "vary": {"beta": {"uniform": [0.3, 0.5]}, "gamma": {"spread": 0.3}},
        "design": {"draws": 203, "seed": 4},
        "outputs": {"top": "peak(I)", "size": "final(R)"},
        "keep": {"trajectories": ["I"]},
        "prcc": {},
    }
    return {key: value for key, value in (study | changes).items() if value is not None}


def python(*arguments, env=None, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), timeout=600, **options)


def odesweep(*arguments, **options):
    return python("-m", "odesweep", *arguments, **options)
