"""malaria-vertical with monthly mass treatment and a threshold, against heyoka and libRoadRunner on one core.

Each peer may make the monthly pulses by its own events, or between calls, whichever is faster.
"""

import dataclasses
import warnings

import libsbml
import measure
import numpy as np
import roadrunner
import sbml
import solvers
from workloads import VERTICAL

import odesweep

MONTH, COVER, LIMIT, NETS = 30.0, 0.3, 60.0, 0.5
ROUNDS = np.arange(MONTH, VERTICAL.end, MONTH)
I_H, R_H, PHI = 2, 3, VERTICAL.varied.index("phi")
TREATMENT = {"I_h": f"(1 - {COVER}) * I_h", "R_h": f"R_h + {COVER} * I_h"}
EVENTS = {
    "treatment": {"at": MONTH, "every": MONTH, "set": TREATMENT},
    "nets": {"when": f"I_h > {LIMIT}", "set": {"phi": f"{NETS} * phi"}},
}


def treat(y):
    y[R_H] += COVER * y[I_H]
    y[I_H] *= 1 - COVER


def by_heyoka(workload, tolerance, times, option):
    import heyoka as hy

    batch, pulses = option
    variables = hy.make_vars(*(f"y{i}" for i in range(len(workload.initial))))
    rates = workload.rates(
        hy.time, variables, workload.parameters([hy.par[i] for i in range(len(workload.varied))]), hy
    )
    due = len(workload.varied)

    def nets(solver, sign, lane):
        solver.pars[PHI, lane] *= NETS
        return True

    def pulse(solver, sign, lane):
        treat(solver.state[:, lane])
        solver.pars[due, lane] += MONTH
        return True

    events = [hy.t_event_batch(variables[I_H] - LIMIT, callback=nets, direction=hy.event_direction.positive)]
    events += [hy.t_event_batch(hy.time - hy.par[due], callback=pulse)] if pulses == "events" else []
    initial = np.repeat(workload.initial[:, None], batch, axis=1)
    system = list(zip(variables, rates, strict=True))
    solver = hy.taylor_adaptive_batch(system, initial, tol=tolerance, fast_math=True, t_events=events)
    state, pars = solver.state, solver.pars

    def solve(draws):
        batches = np.ascontiguousarray(draws.reshape(-1, batch, draws.shape[1]).transpose(0, 2, 1))
        out = np.empty((len(batches), 1, *initial.shape))
        for i, values in enumerate(batches):
            solver.set_time(0.0)
            solver.reset_cooldowns()
            state[:], pars[:due], pars[due:] = initial, values, MONTH
            for time in () if pulses == "events" else ROUNDS:
                solver.propagate_until(time)
                treat(state)
            solver.propagate_until(float(workload.end))
            out[i, 0] = state
        return out

    solve.by_state = lambda out: out.transpose(2, 0, 3, 1).reshape(len(initial), -1, 1)
    return solve


def as_sbml(pulses):
    document = libsbml.readSBMLFromString(sbml.as_sbml())
    model = document.getModel()
    model.getParameter("phi").setConstant(False)
    (due := model.createParameter()).setId("due")
    due.setConstant(False)
    due.setValue(MONTH)
    events = [(f"I_h > {LIMIT}", EVENTS["nets"]["set"]), ("time >= due", TREATMENT | {"due": f"due + {MONTH}"})]
    for trigger, changes in events[: 1 + (pulses == "events")]:
        (event := model.createEvent()).createTrigger().setMath(libsbml.parseL3Formula(trigger))
        for name, formula in changes.items():
            (change := event.createEventAssignment()).setVariable(name)
            change.setMath(libsbml.parseL3Formula(formula))
    return libsbml.writeSBMLToString(document)


def by_roadrunner(workload, tolerance, times, option):
    method, pulses = option
    runner = roadrunner.RoadRunner(as_sbml(pulses))
    integrator, model, initial = runner.getIntegrator(), runner.model, workload.initial
    integrator.stiff = method == "BDF"
    integrator.relative_tolerance, integrator.absolute_tolerance = tolerance, tolerance * workload.floor
    assert model.getGlobalParameterIds() == [*workload.varied, "due"]
    species, parameters = np.arange(len(initial), dtype=np.int32), np.arange(len(workload.varied) + 1, dtype=np.int32)

    def solve(draws):
        out = np.empty((len(draws), 1, len(initial)))
        for i, values in enumerate(draws):
            model.setGlobalParameterValues(parameters, np.append(values, MONTH))
            y, t = initial, 0.0
            for time in *(() if pulses == "events" else ROUNDS), workload.end:
                model.setFloatingSpeciesAmounts(species, y)
                t = runner.oneStep(t, time - t, True)
                out[i, 0] = y = model.getFloatingSpeciesAmounts()
                treat(y)
        return out

    solve.by_state = lambda out: out.transpose(2, 0, 1)
    return solve


def main():
    measure.describe_machine("heyoka", "libroadrunner")
    warnings.simplefilter("ignore")  # loose trial tolerances draw warnings, and are judged by their error
    model = odesweep.Model(**VERTICAL.model.system.sections(), events=EVENTS)
    workload = dataclasses.replace(VERTICAL, name="malaria-vertical with events", model=model)
    solvers.SOLVERS |= {"heyoka": by_heyoka, "libRoadRunner": by_roadrunner}
    ways = "events", "between calls"
    solvers.OPTIONS["heyoka"] = [(batch, way) for batch in (4, 16, 64) for way in ways]
    solvers.OPTIONS["libRoadRunner"] = [(method, way) for method in ("Adams", "BDF") for way in ways]
    draws = {"odesweep": 32768, "heyoka": 32768, "libRoadRunner": 128}
    targets = {"heyoka": (3, 3), "libRoadRunner": (50, 50)}
    solvers.run(solvers.Case(workload, draws, targets, ("heyoka", 1e-15, (4, "between calls"))))


if __name__ == "__main__":
    main()
