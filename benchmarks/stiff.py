"""Published models against libRoadRunner, and a tridiagonal problem against banded odeint, on one core.

odesweep runs at its defaults. Each peer gets the fastest tolerances whose error is no larger, on the same draws.
Usage: stiff.py [NAME ...], where a name is that of a model's first author, or "tridiagonal".
"""

import sys
import time
import warnings

import measure
import numpy as np
import published_models
from published_models import RoadRunner, error
from scipy.integrate import odeint

import odesweep

TIGHT = {"rtol": 1e-10, "method": "rosenbrock"}


def fastest_within(level, true, solver, atols):
    """`solver(rtol, atol)` gives a function. Each of the `atols`, a share of rtol, gets its loosest rtol."""
    passing, loosest = [], -4.0
    for share in sorted(atols):  # a larger atol never allows a larger rtol
        for exponent in np.arange(min(loosest, np.ceil(np.log10(level)) + 1), -12.1, -0.5):
            solve, began = solver(10**exponent, share * 10**exponent), time.perf_counter()
            try:
                found = error(solve(), true)
            except RuntimeError:
                found = np.inf
            if (seconds := time.perf_counter() - began) > min(passing, default=[np.inf])[0]:
                break
            if found <= level:
                passing.append((seconds, f"rtol {10**exponent:.0e}, atol {share * 10**exponent:.0e}", found, solve))
                loosest = exponent
                break
    return min(passing, key=lambda each: each[0])[1:]


def compared(name, ours, counts, true, level, solver, atols):
    setting, found, theirs = fastest_within(level, true, solver, atols)
    seconds = measure.in_turns({"ours": ours, "theirs": theirs}, 3 if counts[0] < 100 else 7)
    own, other = seconds["ours"] / counts[0], seconds["theirs"] / counts[1]
    print(
        f"{name:16}{len(true):5} states {1e3 * np.median(own):9.3f} ms a draw, error {level:.0e}; the peer "
        f"{1e3 * np.median(other):9.2f} ms at {setting}, error {found:.0e}: {np.median(other / own):.1f} times",
        flush=True,
    )
    return np.median(other / own), np.median(own)


def against_roadrunner(published):
    many, few = (published.draws(count) for count in published.counts)
    true, runner = published.states(published.solve(few, **TIGHT)), RoadRunner(published)
    return compared(
        published.name,
        lambda: published.solve(many),
        published.counts,
        true,
        error(published.states(published.solve(few)), true),
        lambda rtol, atol: runner.solver(few, rtol, atol),
        [1e-8, 1e-4, 1],
    )[0]


def against_odeint(cells):
    """Fisher's equation on a line with closed ends, from a smooth bump. Its stiffness grows as the cells squared."""
    counts, times, place = (256, 8), np.linspace(0, 10, 21), (np.arange(cells) + 0.5) / cells
    flux = "(x > 1) * (u[x - 1] - u[x]) + (x < size(x)) * (u[x + 1] - u[x])"
    model = odesweep.Model(
        dimensions={"x": cells},
        parameters={"D": 0.01, "r": 1},
        states={"u[x]": "0.01 + 0.5 * exp(-50 * ((x - 0.5) / size(x))^2)"},
        equations={"u[x]": f"D * size(x)^2 * ({flux}) + r * u[x] * (1 - u[x])"},
    )
    rows = [0.01, 1] * 2 ** np.random.default_rng(1).uniform(-1, 1, (counts[0], 2))

    def ours(count, **settings):
        return odesweep.simulate(model, {"D": rows[:count, 0], "r": rows[:count, 1]}, times, threads=1, **settings)

    def rates(u, _, mixing, r):
        slope, flux = r * u * (1 - u), mixing * (u[1:] - u[:-1])
        slope[:-1] += flux
        slope[1:] -= flux
        return slope

    def bands(u, _, mixing, r):
        jacobian = np.full((3, cells), mixing)
        jacobian[1] = r - 2 * r * u - 2 * mixing
        jacobian[1, [0, -1]] += mixing
        return jacobian

    def solver(rtol, atol):
        start, options = 0.01 + 0.5 * np.exp(-50 * place**2), {"ml": 1, "mu": 1, "rtol": rtol, "atol": atol}
        return lambda: np.transpose(
            [odeint(rates, start, times, (D * cells**2, r), bands, **options) for D, r in rows[: counts[1]]], (2, 0, 1)
        )

    true, found = (ours(counts[1], **settings)["u"].transpose(2, 0, 1) for settings in (TIGHT, {}))
    return compared("tridiagonal", lambda: ours(counts[0]), counts, true, error(found, true), solver, [1e-2, 1])


def main():
    measure.describe_machine("libroadrunner")
    warnings.simplefilter("ignore")  # loose trial tolerances draw warnings, and are judged by their error
    if not (names := sys.argv[1:]) or "tridiagonal" in names:
        sizes = 50, 200, 800, 3200
        ratios, seconds = np.transpose([against_odeint(cells) for cells in sizes])
        measure.verdict("the least against odeint", ratios.min(), 5)
        print(f"time grows as the states to the power {np.polyfit(np.log(sizes), np.log(seconds), 1)[0]:.2f}\n")
    if ratios := [against_roadrunner(each) for each in published_models.models(names)]:
        measure.verdict("the geometric mean against libRoadRunner", np.exp(np.log(ratios).mean()), 25)
        measure.verdict("the least", min(ratios), 5)


if __name__ == "__main__":
    main()
