"""Random compartment models with forcing, troughs, pulses and any units, and their solutions by SciPy alone.

`python tests/random_models.py FIRST LAST` compares the default solver with SciPy on those seeds.
"""

import itertools
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

import odesweep

# A result may be off by this share, and by so many times what a change of one part in a million does to it.
ALLOWED, AMPLIFIED = 1e-4, 30


class Case(NamedTuple):
    parameters: dict
    states: dict
    equations: dict
    end: float
    breaks: list  # times between which SciPy starts again, with the longest step for each stretch
    method: str


def generated(seed):
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    people, day = between(1e-12, 1e9), random.choice([1, 1, 24, 86400, 1 / 365])
    end, gamma = between(200, 3650) * day, between(0.05, 0.5) / day
    p = {"N": people, "g": gamma, "b": gamma * between(0.9, 4), "w": between(1 / 3000, 1 / 60) / day}
    p |= {"a": random.uniform(0, 0.7), "P": 365.0 * day, "s": between(0.1, 3) / day, "k": between(0.3, 30) / day}
    p |= {"c": random.uniform(0.1, 0.9) * end, "d": between(0.5, 10) * day, "L": between(20, 250) * day}
    forcing = random.choice(
        [
            "1",
            "(1 + a * cos(2 * pi * t / P))",
            "exp(a * sin(2 * pi * t / P))",
            "(1 - a / 2 + 3 * a * ((1 + cos(2 * pi * t / P)) / 2)^30)",
            "(1 - 0.9 * (t > c) * (t < c + L))",
            "(1 - 0.45 * (tanh((t - c) / d) - tanh((t - c - L) / d)))",
        ]
    )
    pulse = random.choice(["0", "exp(-((t - c) / d)^2) / d", "1 / (d * (1 + ((t - c) / d)^2)^3)"])
    states, flows = {"S": people * random.uniform(0.5, 1), "I": people * between(1e-9, 1e-2), "R": 0.0}, []
    source, more = "I", {}
    if random.random() < 0.3:  # a reservoir in units of its own
        p["u"], states["W"], source = between(1e-12, 1e9) / people, 0.0, "W / u"
        more["W"] = "k * (u * I - W)"
    force = random.choice([f"{source} / N", f"(1 - exp(-{source} / N))", f"{source} / (N + 20 * {source})"])
    chain = ["S", *(f"E{i}" for i in range(random.choice([0, 0, 1, 2, 7]))), "I"]
    states |= dict.fromkeys(chain[1:-1], 0.0)
    flows += [("S", chain[1], f"b * {forcing} * S * {force}"), ("I", "R", "g * I"), ("R", "S", "w * R")]
    flows += [(here, there, f"s * {here}") for here, there in itertools.pairwise(chain)]
    if pulse != "0":
        states["V"] = 0.0
        flows += [("S", "V", f"0.5 * S * {pulse}"), ("V", "S", "w * V")]
    equations = {
        name: "0" + "".join(f" {'-+'[name == there]} {rate}" for here, there, rate in flows if name in (here, there))
        for name in states
    }
    times = np.clip([0, p["c"] - 30 * p["d"], p["c"], p["c"] + p["L"], p["c"] + p["L"] + 30 * p["d"], end], 0, end)
    breaks = list(zip(times, times[1:], [5 * day, *[p["d"] / 2] * 3, 5 * day], strict=False))
    method = random.choice(["auto", "auto", "auto", "dopri5", "rosenbrock", "rk4"])
    return Case({name: float(x) for name, x in p.items()}, states, equations | more, float(end), breaks, str(method))


def by_scipy(case, nudge=1.0):
    """The final states, and the integral of I."""
    names = {**vars(math), **case.parameters, "b": case.parameters["b"] * nudge}
    rates = ", ".join([*case.equations.values(), "I"]).replace("^", "**").replace("1 - exp(", "-expm1(")
    f = eval(f"lambda t, {', '.join(case.states)}, _: [{rates}]", names)  # text of this file's own making
    people = case.parameters["N"]
    atol = [1e-20 * people if name in "SRV_" else 1e-290 for name in (*case.states, "_")]
    y = np.array([*case.states.values(), 0.0])
    y[:-1][y[:-1] == 0] = 1e-40 * case.states["I"]  # so that the first step has something to be relative to
    if "W" in case.states:
        y[list(case.states).index("W")] *= case.parameters["u"]
    for start, stop, longest in case.breaks:
        if stop > start:
            inside = np.nextafter(start, stop), np.nextafter(stop, start)
            options = {"rtol": 1e-11, "atol": atol, "max_step": longest, "first_step": 1e-9 * (stop - start)}
            y = solve_ivp(lambda t, y: f(t, *y.tolist()), inside, y, "DOP853", **options).y[:, -1]
    return y


def compared(seed):
    """The status, the largest relative error, and that as a share of what is allowed."""
    case = generated(seed)
    model = odesweep.Model(parameters=case.parameters, states=case.states, equations=case.equations)
    outputs = [*(f"final({name})" for name in case.states), "integral(I)"]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        function = odesweep.as_function(model, outputs, ["b"], end=case.end, method=case.method, threads=1)
        found = function([case.parameters["b"]])
    if warned:
        return str(warned[0].message), np.nan, np.nan
    with np.errstate(all="ignore"):
        true = by_scipy(case)
        sizes = abs(true) + [1e-14 * case.parameters["N"] * (name in "RV") + 1e-280 for name in (*case.states, "_")]
        errors, allowed = abs(found - true) / sizes, ALLOWED
        if errors.max() > allowed:
            allowed += AMPLIFIED * (abs(by_scipy(case, 1 + 1e-6) - true) / sizes).max()
    return "", errors.max(), errors.max() / allowed


if __name__ == "__main__":
    for each in range(*map(int, sys.argv[1:])):
        warning, error, share = compared(each)
        verdict = "marked" if warning else "right" if share <= 1 else "WRONG"
        print(each, verdict, generated(each).method, f"{error:.2g} {share:.2g}", warning[:90], flush=True)
