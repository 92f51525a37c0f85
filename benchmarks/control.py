"""Optimal control of malaria-vertical against CasADi with IPOPT and with Fatrop, at equal cost, on one core."""

import time
from functools import partial

import casadi
import numpy as np
from contenders import JIT
from measure import describe_machine, in_turns
from workloads import VERTICAL

import odesweep

COST, END, DRAWS, SAMPLED = "E_h + I_h + (50*u1^2 + 10*u2^2 + 50*u3^2 + 50*u4^2)/2", 140, 1000, 12
# Each contender takes the fewest intervals that come this near to the least cost.
LEVEL, INTERVALS = 1e-5, (300, 400, 500, 700, 1000)
NAMES = list(VERTICAL.varied)


def rates(y, u, p):
    S_h, E_h, I_h, R_h, S_v, E_v, I_v = casadi.vertsplit(y)
    u1, u2, u3, u4 = casadi.vertsplit(u)
    new_h = (1 - u1) * p["beta_h"] * p["phi"] * I_v * S_h / (S_h + E_h + I_h + R_h)
    new_v = (1 - u1) * p["beta_v"] * p["phi"] * I_h * S_v / (S_v + E_v + I_v)
    recovery, death = p["delta"] + p["c1"] * u3, p["mu_v"] + p["c2"] * u4
    slopes = casadi.vertcat(
        p["Lambda_h"] + p["w"] * R_h - new_h - p["mu_h"] * S_h,
        new_h - (p["alpha_1"] + p["mu_h"]) * E_h,
        p["alpha_1"] * E_h + ((1 - u2) * p["psi"] / 2 - recovery - p["rho"] - p["mu_h"]) * I_h,
        recovery * I_h - (p["w"] + p["mu_h"]) * R_h,
        p["Lambda_v"] - new_v - death * S_v,
        new_v - (p["alpha_2"] + death) * E_v,
        p["alpha_2"] * E_v - death * I_v,
    )
    return slopes, E_h + I_h + (50 * u1**2 + 10 * u2**2 + 50 * u3**2 + 50 * u4**2) / 2


def peer(method, intervals):
    """Multiple shooting with RK4, compiled, built once, and started from a simulation. Fatrop uses its stages."""
    y, u, values = casadi.SX.sym("y", 7), casadi.SX.sym("u", 4), casadi.SX.sym("p", len(NAMES))
    p, h = VERTICAL.parameters(casadi.vertsplit(values)), END / intervals
    stages = [rates(y, u, p)]
    for reach in h / 2, h / 2, h:
        stages.append(rates(y + reach * stages[-1][0], u, p))
    rise, cost = (h / 6 * (a + 2 * b + 2 * c + d) for a, b, c, d in zip(*stages, strict=True))
    step = casadi.Function("step", [y, u, values], [y + rise, cost], {"cse": True})
    x, P = casadi.MX.sym("x", 11 * intervals + 7), casadi.MX.sym("P", len(NAMES))
    X = casadi.reshape(x[:-7], 11, intervals)
    ends, costs = step.map(intervals)(X[:7, :], X[7:, :], P)
    gaps = casadi.horzcat(X[:7, 1:], x[-7:]) - ends
    g = casadi.vertcat(gaps[:, 0], X[:7, 0] - VERTICAL.initial, casadi.vec(gaps[:, 1:]))
    options = {"print_time": False, method: {"print_level": 0, "tol": 1e-6, "max_iter": 200}, **JIT}
    if method == "fatrop":
        options |= {"structure_detection": "auto", "equality": [True] * g.numel()}
    else:
        options[method]["sb"] = "yes"
    solver = casadi.nlpsol("solver", method, {"x": x, "p": P, "f": casadi.sum2(costs), "g": g}, options)
    guess, course = np.full((4, intervals), 0.2), step.mapaccum(intervals)
    low, high = (np.resize(each, x.numel()) for each in ([0.0], [np.inf] * 7 + [1] * 4))
    low[:7] = -np.inf  # the first states are fixed, some at 0

    def solve(draw):
        states = np.column_stack([VERTICAL.initial, course(VERTICAL.initial, guess, draw)[0].full()])
        start = np.append(np.vstack([states[:, :-1], guess]).T, states[:, -1])
        found = solver(x0=start, p=draw, lbx=low, ubx=high, lbg=0, ubg=0)
        return float(found["f"]) if solver.stats()["success"] else np.nan

    return lambda draws: np.array([solve(draw) for draw in draws])


def ours(intervals):
    def solve(draws):
        parameters = dict(zip(NAMES, draws.T, strict=True))
        best = odesweep.optimal_control(
            VERTICAL.model, COST, END, parameters=parameters, intervals=intervals, threads=1
        )
        assert best.converged.all()
        return best.cost

    return solve


def main():
    describe_machine("casadi")
    baseline, draws = np.array([[VERTICAL.model.parameters[name] for name in NAMES]]), VERTICAL.draws(DRAWS)
    least, solvers = ours(16000)(baseline)[0], {}
    for name, build in {"odesweep": ours, "IPOPT": partial(peer, "ipopt"), "Fatrop": partial(peer, "fatrop")}.items():
        for intervals in INTERVALS:
            if abs(error := (solve := build(intervals))(baseline)[0] / least - 1) <= LEVEL:
                break
        else:
            raise SystemExit(f"{name} never comes within {LEVEL:g} of the least cost")
        print(f"{name}: {intervals} intervals, {error:.1e} above the least cost")
        solvers[name] = solve
    one = in_turns({name: lambda solve=solve: solve(baseline) for name, solve in solvers.items()}, 9)
    print({name: f"{1000 * np.median(each):.1f} ms" for name, each in one.items()})
    seconds, costs = {}, {}
    for name, solve in solvers.items():
        count, began = DRAWS if name == "odesweep" else SAMPLED, time.perf_counter()
        costs[name] = solve(draws[:count])
        seconds[name] = (time.perf_counter() - began) * DRAWS / count
    print(f"{DRAWS:,} draws take {seconds['odesweep']:.1f} s. CasADi is timed on {SAMPLED}.")
    for name in "IPOPT", "Fatrop":
        apart = np.nanmax(abs(costs["odesweep"][:SAMPLED] / costs[name] - 1))
        print(f"{name} failed on {np.isnan(costs[name]).sum()}, and its costs differ from ours by at most {apart:.1e}")
        alone, together = np.median(one[name] / one["odesweep"]), seconds[name] / seconds["odesweep"]
        print(f"  it takes {alone:.3g} times as long for one problem, and {together:.3g} times for all")


if __name__ == "__main__":
    main()
