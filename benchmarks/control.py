"""Optimal control of malaria-vertical against CasADi with IPOPT, at equal cost, on one core."""

import time

import casadi
import numpy as np
from measure import describe_machine, in_turns, verdict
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


def peer(intervals):
    """Multiple shooting with RK4, as in CasADi's own examples: expanded, built once, and started from a simulation."""
    y, u, values = casadi.SX.sym("y", 7), casadi.SX.sym("u", 4), casadi.SX.sym("p", len(NAMES))
    p, h = VERTICAL.parameters(casadi.vertsplit(values)), END / intervals
    stages = [rates(y, u, p)]
    for reach in h / 2, h / 2, h:
        stages.append(rates(y + reach * stages[-1][0], u, p))
    rise, cost = (h / 6 * (a + 2 * b + 2 * c + d) for a, b, c, d in zip(*stages, strict=True))
    step = casadi.Function("step", [y, u, values], [y + rise, cost])
    X, P = casadi.MX.sym("X", 11, intervals), casadi.MX.sym("P", len(NAMES))
    Y, U = X[:7, :], X[7:, :]
    ends, costs = step.map(intervals)(casadi.horzcat(casadi.DM(VERTICAL.initial), Y[:, :-1]), U, P)
    problem = {"x": casadi.vec(X), "p": P, "f": casadi.sum2(costs), "g": casadi.vec(ends - Y)}
    options = {
        "expand": True,
        "print_time": False,
        "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6, "max_iter": 200},
    }
    solver, course = casadi.nlpsol("solver", "ipopt", problem, options), step.mapaccum(intervals)
    guess = np.full((4, intervals), 0.2)
    low, high = np.tile([0] * 11, intervals), np.tile([np.inf] * 7 + [1] * 4, intervals)

    def solve(draw):
        start = np.vstack([course(VERTICAL.initial, guess, draw)[0].full(), guess]).T.ravel()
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
    for name, build in {"odesweep": ours, "CasADi": peer}.items():
        for intervals in INTERVALS:
            if abs(error := (solve := build(intervals))(baseline)[0] / least - 1) <= LEVEL:
                break
        print(f"{name}: {intervals} intervals, {error:.1e} above the least cost")
        solvers[name] = solve
    one = in_turns({name: lambda solve=solve: solve(baseline) for name, solve in solvers.items()}, 9)
    print({name: f"{1000 * np.median(each):.1f} ms" for name, each in one.items()})
    verdict("one problem, warm", np.median(one["CasADi"] / one["odesweep"]), 10)
    seconds, costs = {}, {}
    for name, count in ("odesweep", DRAWS), ("CasADi", SAMPLED):
        began = time.perf_counter()
        costs[name] = solvers[name](draws[:count])
        seconds[name] = (time.perf_counter() - began) * DRAWS / count
    print(f"{seconds} seconds, CasADi's from {SAMPLED} draws")
    print(f"the costs differ by at most {np.nanmax(abs(costs['odesweep'][:SAMPLED] / costs['CasADi'] - 1)):.1e}")
    print(f"IPOPT failed on {np.isnan(costs['CasADi']).sum()}")
    verdict(f"{DRAWS:,} draws", seconds["CasADi"] / seconds["odesweep"], 200)


if __name__ == "__main__":
    main()
