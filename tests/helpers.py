import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import tomli_w
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

from odesweep import Model, as_function, load_model, open_ensemble
from odesweep.cli import app
from odesweep.engine.compute.outputs import Outputs
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.model.system import END, START
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Quantity
from odesweep.engine.running.resumable_run import ResumableRun
from odesweep.engine.storage.checkpoints import checkpoints_in
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph
from odesweep.studies.commands.loading import load_study

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"

# Between its seasons I falls to 5e-39.
SEASONAL = Model(
    parameters={"b0": 0.6, "b1": 0.5, "g": 0.5, "w": 1 / 365},
    states={"S": 0.9999, "I": 1e-4, "R": 0},
    definitions={"new": "b0 * (1 + b1 * cos(2 * pi * t / 365)) * S * I"},
    equations={"S": "w * R - new", "I": "new - g * I", "R": "g * I - w * R"},
    infection={"compartments": ["I"], "new": {"I": "new"}},
)


def output(model, formula, end, **parameters):
    return as_function(model, formula, list(parameters), end=end)(list(parameters.values()))


def one_state(rate, initial=1, **parameters):
    return Model(parameters=parameters, states={"x": initial}, equations={"x": rate})


def solve(model, outputs, end, parameters=None, start=0.0, **solver):
    """The kernel's results for these outputs and draws."""
    system = (load_model(model) if isinstance(model, str) else model).system
    given = {name: np.asarray(value, float) if np.ndim(value) else value for name, value in (parameters or {}).items()}
    span = {START.name: start, END.name: end}
    problem = system.problem(given)
    entries = {f"output{i}": Quantity(value=text) for i, text in enumerate(outputs)}
    Outputs(entries, system, problem, span, Place("test"))
    kernel = Kernel(problem, SolverSettings(**solver).stepping(start, end, Place("test")))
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


def write(directory, study, threads=2, progress=lambda *_: None):
    """The ensemble file alone, with no analysis."""
    resumable = ResumableRun(load_study(study), directory, progress)
    resumable.assemble(Workers(threads))[0].replace(directory / "ensemble.h5")
    resumable.remove_checkpoints()
    return directory / "ensemble.h5"


def contents(path):
    with open_ensemble(path) as ensemble:
        groups = ensemble.parameters, ensemble.outputs, ensemble.trajectories, ensemble.diagnostics
        return [{name: dataset[:] for name, dataset in group.items()} for group in groups] + [ensemble.status]


def study_file(folder, name="study.toml", **changes):
    (folder / name).write_text(tomli_w.dumps(sir_study(**changes)))
    return folder / name


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def start(*arguments, launcher=(), **options):
    """odesweep as a process that is not waited for."""
    command = map(str, [*launcher, sys.executable, "-m", "odesweep", *arguments])
    return subprocess.Popen(list(command), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def saved_draws(directory):
    return sum(len(entry.draws) for part in checkpoints_in(directory) for entry in part.entries)


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.005)


def python(*arguments, env=None, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | (env or {}), timeout=600, **options)


def odesweep(*arguments, **options):
    return python("-m", "odesweep", *arguments, **options)


def reference():
    return json.loads((FIXTURES / "reference.json").read_text())["models"]


def epidemic(equations, states, new, infected=None, definitions=None, **parameters):
    infection = {"compartments": infected or list(new), "new": new}
    return Model(
        parameters=parameters, states=states, equations=equations, definitions=definitions, infection=infection
    )


def saturated_treatment(**changes):
    """SIS in a closed population. Its bifurcation is backward if tau alpha N > gamma + tau."""
    flow = "beta * S * I / N - gamma * I - tau * I / (1 + alpha * I)"
    values = {"beta": 0.5, "gamma": 0.1, "tau": 0.6, "alpha": 0.02, "N": 1000} | changes
    return epidemic({"S": f"-({flow})", "I": flow}, {"S": "N - I", "I": 1}, {"I": "beta * S * I / N"}, **values)
