"""100,000 draws of malaria-vertical, written as SBML reactions, against libRoadRunner on one core."""

import dataclasses
import tempfile
import warnings
from pathlib import Path

import libsbml
import measure
import numpy as np
import roadrunner
import solvers
from workloads import VERTICAL

import odesweep

HUMANS, MOSQUITOES = ["S_h", "E_h", "I_h", "R_h"], ["S_v", "E_v", "I_v"]
REACTIONS = [
    (None, "S_h", "Lambda_h"),
    ("S_h", "E_h", "beta_h * phi * I_v * S_h / (S_h + E_h + I_h + R_h)"),
    ("E_h", "I_h", "alpha_1 * E_h"),
    (None, "I_h", "psi / 2 * I_h"),
    ("I_h", None, "rho * I_h"),
    ("I_h", "R_h", "delta * I_h"),
    ("R_h", "S_h", "w * R_h"),
    (None, "S_v", "Lambda_v"),
    ("S_v", "E_v", "beta_v * phi * I_h * S_v / (S_v + E_v + I_v)"),
    ("E_v", "I_v", "alpha_2 * E_v"),
    *((name, None, f"mu_{name[-1]} * {name}") for name in HUMANS + MOSQUITOES),
]


def as_sbml():
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel("vertical")
    (home := model.createCompartment()).setId("village")
    home.setSize(1)
    for name, value in VERTICAL.model.states.items():
        (species := model.createSpecies()).setId(name)
        species.setCompartment("village")
        species.setHasOnlySubstanceUnits(True)
        species.setInitialAmount(value)
    for name in VERTICAL.varied:
        (parameter := model.createParameter()).setId(name)
        parameter.setValue(VERTICAL.model.parameters[name])
    for i, (source, target, law) in enumerate(REACTIONS):
        (reaction := model.createReaction()).setId(f"flow{i}")
        for name, create in (source, reaction.createReactant), (target, reaction.createProduct):
            if name:
                create().setSpecies(name)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    return libsbml.writeSBMLToString(document)


def by_roadrunner(workload, tolerance, times, option):
    """One compiled model for all draws. Setting its arrays and taking one step is quicker than reset and simulate."""
    runner = roadrunner.RoadRunner(as_sbml())
    integrator, model, initial = runner.getIntegrator(), runner.model, workload.initial
    integrator.stiff = option == "BDF"
    integrator.relative_tolerance, integrator.absolute_tolerance = tolerance, tolerance * workload.floor
    assert model.getGlobalParameterIds() == list(workload.varied)
    species, parameters = (np.arange(len(each), dtype=np.int32) for each in (initial, workload.varied))

    def solve(draws):
        out = np.empty((len(draws), 1, len(initial)))
        for i, values in enumerate(draws):
            model.setGlobalParameterValues(parameters, values)
            model.setFloatingSpeciesAmounts(species, initial)
            runner.oneStep(0, workload.end, True)
            out[i, 0] = model.getFloatingSpeciesAmounts()
        return out

    solve.by_state = lambda out: out.transpose(2, 0, 1)
    return solve


def main():
    measure.describe_machine("libroadrunner", "python-libsbml")
    warnings.simplefilter("ignore")  # loose trial tolerances draw warnings, and are judged by their error
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "vertical.xml")).write_text(as_sbml())
        workload = dataclasses.replace(VERTICAL, name="malaria-vertical as SBML", model=odesweep.load_model(path))
    solvers.SOLVERS["libRoadRunner"], solvers.OPTIONS["libRoadRunner"] = by_roadrunner, ["Adams", "BDF"]
    draws = {"odesweep": 100_000, "libRoadRunner": 1000}
    solvers.run(solvers.Case(workload, draws, {"libRoadRunner": (50, 50)}))


if __name__ == "__main__":
    main()
