"""The gradient of a sum of squares for each published model: in solves, by each mode, and against AMICI. On one core.

odesweep differentiates by every parameter and initial value, at its defaults. AMICI does so only by the estimated
parameters, with the faster of its two ways, at the loosest tolerance whose error is no larger. It builds each model
once, in build/amici, which takes 5 to 30 minutes for all. Usage: stiff_gradients.py [NAME ...]
"""

import logging
import sys
import warnings
from pathlib import Path

import amici
import amici.sim.sundials as sundials
import measure
import numpy as np
import published_models
from amici.importers.sbml import SbmlImporter
from amici.importers.utils import MeasurementChannel

import odesweep

BUILT = Path(__file__).parents[1] / "build" / "amici"
# Neither side is asked for less error than this, in the normalized indices.
LEAST_ERROR = 1e-7


def observed(published):
    """The three states that move most, each with its largest value."""
    y = published.states(published.solve(published.draws(1)))[:, 0]
    return {list(published.model.states)[i]: float(f"{abs(y[i]).max():.2g}") for i in np.argsort(-np.ptp(y, 1))[:3]}


def built(published, sizes):
    name = published.name
    if not list((BUILT / name / name).glob("_*.so")):
        importer = SbmlImporter(str(published.path))
        sbml = importer.sbml_model
        assigned = {x.getSymbol() for x in sbml.getListOfInitialAssignments()}
        assigned |= {x.getVariable() for x in sbml.getListOfRules()}
        fixed = [x.getId() for x in sbml.getListOfParameters() if x.getId() not in {*assigned, *published.estimated}]
        channels = [MeasurementChannel(f"seen{i}", formula=x, sigma=sizes[x]) for i, x in enumerate(sizes)]
        importer.sbml2amici(name, BUILT / name, fixed_parameters=fixed, observation_model=channels, verbose=False)
    return amici.import_model_module(name, BUILT / name).get_model()


def by_amici(published, model, draws, way, rtol, atol):
    solver, data = model.create_solver(), sundials.ExpData(model.get())
    data.set_timepoints([published.end / 4, published.end])
    data.set_measurements([0.0] * 6)
    solver.set_sensitivity_order(sundials.SensitivityOrder.first)
    solver.set_sensitivity_method(sundials.SensitivityMethod[way])
    solver.set_return_data_reporting_mode(sundials.RDataReporting.likelihood)
    solver.set_max_steps(100_000)
    for setter in solver.set_relative_tolerance, solver.set_relative_tolerance_quadratures:
        setter(rtol)
    for setter in solver.set_absolute_tolerance, solver.set_absolute_tolerance_quadratures:
        setter(atol)
    names = list(model.get_free_parameter_ids())
    logarithms = all(draws[name][0] > 0 for name in names)  # its absolute tolerances then suit all parameters
    model.set_parameter_scale(sundials.ParameterScaling.ln if logarithms else sundials.ParameterScaling.none)
    rows, order = np.column_stack([draws[x] for x in names]), [names.index(x) for x in published.estimated]

    def solve():
        found = []
        for row in rows:
            model.set_free_parameters(np.log(row) if logarithms else row)
            found.append(-np.array(sundials.run_simulation(model, solver, data).sllh) * (1 if logarithms else row))
        return np.array(found)[:, order]

    return solve


def compared(published):
    sizes, end, (count, few) = observed(published), published.end, published.counts
    output = " + ".join(f"(at({x}, {end / 4})^2 + final({x})^2) / {2 * size**2}" for x, size in sizes.items())
    small = len(published.model.states) < 50
    count, few = (count, few) if small else (count // 2, max(2, few // 4))
    many, some = published.draws(count), published.draws(few)

    def ours(draws, **settings):
        return odesweep.gradient(published.model, output, draws, end=end, threads=1, with_value=True, **settings)

    def indices(**settings):
        value, table = ours(some, **settings)
        return value.values[:, None], (table[published.estimated] * np.column_stack(list(some.values()))).values

    value, true = indices(rtol=1e-10 if small else 1e-8 if len(published.model.states) < 200 else 1e-7)

    def error(found):
        return np.max(abs(found - true) / (value + abs(true)))

    level, model, peers = max(error(indices()[1]), LEAST_ERROR), built(published, sizes), {}
    for way in "adjoint", *["forward"] * (len(published.estimated) < 50):
        for share in [1e-6, 1e-2] if small else [1e-4]:
            for rtol in 10.0 ** (np.arange(-6, -12.1, -0.5) if small else np.arange(-6, -11.1, -1)):
                if error((solve := by_amici(published, model, some, way, rtol, share * rtol))()) <= level:
                    peers[f"{way}, rtol {rtol:.0e}, atol {share * rtol:.0e}"] = solve
                    break
    plain = odesweep.as_function(published.model, output, published.estimated, end=end, threads=1)
    table, forward = np.column_stack(list(many.values())), published.draws(few // 2)
    calls = {"solve": lambda: plain(table), "gradient": lambda: ours(many), **peers}
    calls |= {"forward": lambda: ours(forward, mode="forward")} if count > 100 else {}
    seconds = {
        name: np.median(each) for name, each in measure.in_turns(calls, 5 if small else 3 if count > 100 else 1).items()
    }
    own, best = seconds["gradient"] / count, min(peers, key=seconds.get, default=None)
    ratio = seconds[best] / few / own if best else np.nan
    print(
        f"{published.name:16}{1e3 * own:9.3f} ms a gradient, error {level:.0e}: "
        f"{seconds['gradient'] / seconds['solve']:4.1f} solves, forward mode takes "
        f"{seconds.get('forward', np.nan) / (few // 2) / own:4.1f} times as long, and AMICI {ratio:5.1f} ({best})",
        flush=True,
    )
    return seconds["gradient"] / seconds["solve"], ratio


def main():
    measure.describe_machine("amici")
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)  # AMICI reports each trial tolerance that fails
    solves, ratios = np.transpose([compared(each) for each in published_models.models(sys.argv[1:])])
    measure.verdict("the dearest gradient", solves.max(), 10, "solves", at_most=True)
    measure.verdict("the least against AMICI", np.nanmin(ratios), 10)
    print(f"the geometric mean against AMICI: {np.exp(np.nanmean(np.log(ratios))):.1f} times")


if __name__ == "__main__":
    main()
