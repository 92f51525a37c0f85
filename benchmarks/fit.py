"""256 starts of the Morocco fit against SciPy's least_squares over solve_ivp, on one core."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from measure import describe_machine, verdict
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from odesweep.engine.design.sampling import latin_hypercube
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.least_squares import TOLERANCE, LeastSquares
from odesweep.studies.commands.loading import load_study

TIMED = 24


def rates(t, y, d_S, d_A, d_I, d_R, d_V, beta_1, beta_2, gamma, theta, epsilon):
    S, A, I, R, S_V, I_V = y.tolist()
    new_h, new_v = beta_1 * S * I_V, beta_2 * S_V * (A + 0.03 * I)
    return [
        0.3 - d_S * S - new_h,
        0.3 - (d_A + theta) * A + epsilon * new_h,
        (1 - epsilon) * new_h + theta * A - (gamma + d_I + 0.04) * I,
        0.1 - d_R * R + gamma * I,
        0.18898 - new_v - d_V * S_V,
        new_v - d_V * I_V,
    ]


def by_scipy(fitting, start):
    """On the same log scale, with the same tolerances. The differences are wide enough to clear the solver's noise."""
    times, cases = (each[: fitting.data.rows] for each in (fitting.data.times, fitting.data.values[0]))

    def residuals(point):
        values = fitting.values(point - 1).tolist()
        initial = [50000, 100, 110, 0, 1000, 50]
        return solve_ivp(rates, times[[0, -1]], initial, "LSODA", times, args=values, rtol=1e-8, atol=1e-9).y[2] - cases

    return np.mean(
        least_squares(residuals, start + 1, bounds=(1, 2), ftol=TOLERANCE, diff_step=1e-5, max_nfev=300).fun ** 2
    )


def main():
    describe_machine()
    plan = load_study("morocco-fit")
    fitting, seconds = Fitting(plan, plan.file.fit), []
    with ThreadPoolExecutor(1) as pool:
        for _ in range(4):
            began = time.perf_counter()
            fit = LeastSquares(fitting, pool, 1)
            seconds.append(time.perf_counter() - began)
    errors = np.nanmean((fit.ends.mean - fitting.data.values) ** 2, axis=(1, 2))
    best, ours = np.nanmean((fit.best.mean - fitting.data.values) ** 2), np.median(seconds[1:])
    print(f"odesweep: {ours:.2f} s, best MSE {best:.2f}; {np.mean(errors < 6130):.0%} of the starts end below 6,130")
    starts = np.column_stack([latin_hypercube(name, plan.seed, 256, range(1, 1 + TIMED)) for name in fitting.names])
    began = time.perf_counter()
    errors = np.array([by_scipy(fitting, start) for start in starts])
    theirs = (time.perf_counter() - began) * 256 / TIMED
    print(
        f"SciPy: {theirs:.0f} s from {TIMED} starts, best MSE {errors.min():.2f}; {np.mean(errors < 6130):.0%} "
        "below 6,130"
    )
    verdict("256 starts", theirs / ours, 100)


if __name__ == "__main__":
    main()
