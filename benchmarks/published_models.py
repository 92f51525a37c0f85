"""Ten models of the PEtab benchmark collection (Hass et al. 2019), and a loop of libRoadRunner over them.

The models are not part of odesweep. ODESWEEP_PUBLISHED names a folder with their SBML files and a `runs.json`, which
gives each file's `end` time and `estimated` parameters. Without it the archive beside the project is used.
"""

import json
import os
import tarfile
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

import odesweep

ARCHIVE = Path(__file__).parents[2] / "shared" / "data" / "published-models.tar.gz"
TIMES = 21
# A state that never reaches this share of the largest is weighed against that share.
FAINTEST = 1e-12


@dataclass
class Published:
    path: Path
    end: float
    estimated: list

    @property
    def name(self):
        return self.path.stem.partition("_")[0]

    @cached_property
    def model(self):
        return odesweep.load_model(self.path)

    @property
    def times(self):
        return np.linspace(0, self.end, TIMES)

    @property
    def counts(self):
        """How many draws odesweep is timed on, and how many a peer."""
        states = len(self.model.states)
        return (16, 2) if states > 200 else (64, 4) if states > 100 else (1024, 16) if states > 20 else (4096, 32)

    def draws(self, count):
        """Each estimated parameter within a factor of 2. Fewer draws are the first of more."""
        factors = 2 ** np.random.default_rng(1).uniform(-1, 1, (count, len(self.estimated)))
        return {name: self.model.parameters[name] * each for name, each in zip(self.estimated, factors.T, strict=True)}

    def solve(self, draws, **settings):
        return odesweep.simulate(self.model, draws, self.times, threads=1, **settings)

    def states(self, run):
        """By state, draw and time."""
        assert run.ok.all(), f"{self.name} has failed draws"
        return np.array([run[name] for name in self.model.states])


def are_here():
    if not (found := "ODESWEEP_PUBLISHED" in os.environ or ARCHIVE.exists()):
        print("Skipped: the published models are not here. See published_models.py.")
    return found


def models(names=()):
    """From the fewest states to the most. With names, those whose files begin with one."""
    if not are_here():
        raise SystemExit
    if not (folder := os.environ.get("ODESWEEP_PUBLISHED")):
        models.unpacked = tempfile.TemporaryDirectory()  # removed when Python ends
        with tarfile.open(ARCHIVE) as archive:
            archive.extractall(models.unpacked.name, filter="data")
        folder = Path(models.unpacked.name, "petab")
    runs = json.loads(Path(folder, "runs.json").read_text())
    found = [Published(Path(folder, f"{name}.xml"), **run) for name, run in runs.items()]
    return sorted((x for x in found if x.name in names or not names), key=lambda x: len(x.model.states))


def error(values, true):
    """The worst of all states, draws and times, as a share of that trajectory's largest value."""
    true = true[:, : values.shape[1]]
    size = abs(true).max(2, keepdims=True)
    return np.max(abs(values - true) / np.maximum(size, FAINTEST * size.max(0)))


class RoadRunner:
    """One compiled model for all draws, whose arrays are set directly."""

    def __init__(self, published):
        import libsbml
        import roadrunner

        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        self.published, self.runner = published, roadrunner.RoadRunner(str(published.path))
        runner, model = self.runner, published.model
        start = odesweep.simulate(model, times=[0, 1e-9 * published.end])
        document = libsbml.readSBMLFromFile(str(published.path))
        dissolved = {x.getId() for x in document.getModel().getListOfSpecies() if not x.getHasOnlySubstanceUnits()}
        runner.timeCourseSelections = [f"[{name}]" if name in dissolved else name for name in model.states]
        assert np.allclose(runner.getSelectedValues(), [start[name][0, 0] for name in model.states], 1e-12, 0)
        ruled = {rule.getVariable() for rule in document.getModel().getListOfRules()}
        assigned = {x.getSymbol() for x in document.getModel().getListOfInitialAssignments()} - ruled
        ids = runner.model.getGlobalParameterIds()
        self.names = [name for name in ids if name in published.estimated or name in assigned]
        self.indices = np.array([ids.index(name) for name in self.names], np.int32)

    def solver(self, draws, rtol, atol):
        """Initial assignments are worked out beforehand, which spares libRoadRunner its slow reset."""
        runner, model, end, integrator = self.runner, self.runner.model, self.published.end, self.runner.getIntegrator()
        start = odesweep.simulate(self.published.model, draws, [0])
        rows, amounts = np.column_stack([start[name][:, 0] for name in self.names]), []
        for i, row in enumerate(rows):
            model.setGlobalParameterValues(self.indices, row)
            for name, selection in zip(self.published.model.states, runner.timeCourseSelections, strict=True):
                model[selection] = start[name][i, 0]
            amounts.append(model.getFloatingSpeciesAmounts())
        species = np.arange(len(amounts[0]), dtype=np.int32)

        def solve():
            integrator.relative_tolerance, integrator.absolute_tolerance = rtol, atol
            integrator.maximum_num_steps, out = 100_000, []
            for row, own in zip(rows, amounts, strict=True):
                model.setGlobalParameterValues(self.indices, row)
                model.setFloatingSpeciesAmounts(species, own)
                out.append(runner.simulate(0, end, TIMES))
            return np.transpose(out, (2, 0, 1))

        return solve
