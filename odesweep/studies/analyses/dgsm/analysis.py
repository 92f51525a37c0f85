"""Mean squared derivatives, and the bound that they give on the total Sobol index by Poincaré's inequality.

Sobol' and Kucherenko, Math. Comput. Simul. 79, 2009; Lamboni et al., Math. Comput. Simul. 87, 2013.
"""

from concurrent.futures import Executor

import numpy as np
from scipy.special import ndtr, ndtri

from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.gradient import Differentiator
from odesweep.engine.design.distributions import Distribution
from odesweep.kernels.arrays import Floats, chosen
from odesweep.kernels.symbolic.graph import JUMPS, walk
from odesweep.studies.analyses.dgsm.settings import MOST_DRAWS_OVER_TIME, VALUES_OVER_TIME, Settings
from odesweep.studies.analyses.indices import estimator as indices
from odesweep.studies.analyses.indices import monte_carlo
from odesweep.studies.analyses.indices.estimator import MOST_LOST, Estimator, Indices
from odesweep.studies.reporting.findings import Findings
from odesweep.studies.reporting.subject import Subject

_NUDGE = 1e-4


def natural_scale(distribution: Distribution, x: Floats) -> Floats:
    """A slope times this has a mean square that bounds the variance, and equals it for the worst function.

    A flat distribution has the constant 1 / pi^2. Any other is a function of a normal score, whose constant is 1.
    """
    if distribution.family == "uniform":
        return np.full(len(x), (distribution.high - distribution.low) / np.pi)
    if distribution.family == "loguniform":
        return x * np.log(distribution.high / distribution.low) / np.pi
    score = ndtri(np.clip(distribution.probabilities(x), 1e-12, 1 - 1e-12))
    return (distribution.quantiles(ndtr(score + _NUDGE)) - distribution.quantiles(ndtr(score - _NUDGE))) / (2 * _NUDGE)


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, names, findings = subject.plan, list(subject.plan.varied), Findings("Derivative-based measures")
    findings.text.append(
        "nu is the mean square of an output's derivative with respect to a parameter. The bound is nu scaled by the "
        "parameter's distribution and the output's variance. The total Sobol index (ST) cannot exceed the bound, so "
        "a parameter with a small bound has little influence."
    )
    indices.warn_if_correlated(subject, "The bound of [dgsm]", findings)
    values, draws = subject.values(settings)
    scales = np.array([natural_scale(plan.varied[name], np.asarray(values[name])) for name in names])

    def estimate(rows: Floats) -> Indices:
        """The output, its derivatives, and those times their scales."""
        squares, plain, scaled = (rows[0] - rows[0].mean()) ** 2, *np.split(rows[1:] ** 2, 2)
        bound = scaled.mean(1) / squares.mean()
        reach = monte_carlo.reach(scaled - bound[:, None] * squares, settings.confidence) / squares.mean()
        return {"bound": (bound, reach), "nu": (plain.mean(1), None)}

    def usable(name: str, status: np.ndarray) -> bool:
        findings.warnings += [f"[dgsm] of {name} leaves out the failed draws: {text}" for text in failures(status)]
        if lost := np.mean(status != 0) > MOST_LOST:
            findings.warnings.append(f"Too many draws have no derivative, so {name} has no derivative-based measures.")
            findings.complete = False
        return not lost

    estimator = Estimator("dgsm", names, {"bound": "bound on ST"}, 1, estimate, least=0)
    for name, node in zip(plan.outputs, plan.draw_solver.problem.outputs, strict=True):
        subject.progress(f"Gradient of {name}", 0, 0)
        derivative = Differentiator.of_output(plan.setup, names, plan.file.outputs, name, plan.place / "outputs")
        found = derivative.solve(values, draws, subject.threads)
        if any(part.op in JUMPS - {"piece", "entry"} for part in walk([node])):
            findings.warnings.append(f"{name} can jump. Derivatives miss jumps, so its bound may be too low.")
        rows = np.vstack([found.value, found.gradient, found.gradient * scales])[:, found.status == 0]
        if usable(name, found.status) and indices.has_indices(subject, name, rows[0], findings):
            indices.add_output(settings, estimator, name, rows, pool, findings)
    few = min(draws, MOST_DRAWS_OVER_TIME, max(16, VALUES_OVER_TIME // (len(names) * len(plan.grid))))
    for name in plan.kept if settings.over_time else ():
        subject.progress(f"Derivatives of {name} over time", 0, 0)
        derivative = Differentiator.of_trajectory(
            plan.setup, names, plan.model.system.names[name], plan.grid, plan.place
        )
        found = derivative.solve(chosen(values, slice(few)), few, subject.threads)
        if usable(name, found.status):
            good, results = found.status == 0, []
            for y, slopes in zip(found.value.T, np.moveaxis(found.gradient, -1, 0), strict=True):
                rows = np.vstack([y, slopes, slopes * scales[:, :few]])[:, good]
                results.append(None if indices.unresolved(subject, rows[0], True) else estimate(rows))
            indices.add_course(subject, estimator, name, results, findings)
    return findings
