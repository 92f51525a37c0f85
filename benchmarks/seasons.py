"""Periodic R0 against a SciPy script, and a model driven by a daily table against Diffrax, on one core."""

import math
import os

import measure
import numpy as np
from scipy.integrate import odeint
from scipy.optimize import brentq
from workloads import SEASONAL, VERTICAL

import odesweep

LEVEL, YEARS = 1e-6, 3


def script(values, tolerance):
    """The mosquitoes are run to their cycle, and Brent's method finds where the monodromy matrix has radius 1."""
    p = SEASONAL.parameters(values.tolist())
    aware = p["m"] / (p["m"] + p["mu_h"] + p["omega"])
    exposed = 1 - aware + p["sigma"] * aware

    def rates(t, y, divisor=None):
        larvae, adults, *x = y.tolist()
        T = p["T_mean"] + p["T_amplitude"] * math.cos(2 * math.pi / 365 * (t - p["T_peak"]))
        eggs, mu = (
            p["psi_0"] * (1 + p["eta"] * math.cos(2 * math.pi / 365 * (t - p["phi"]))),
            -math.log(-0.000828 * T**2 + 0.0367 * T + 0.522),
        )
        slopes = [
            eggs * adults * (1 - larvae / p["K"]) - (p["nu_L"] + p["mu_L"]) * larvae,
            p["nu_L"] * larvae - mu * adults,
        ]
        if divisor:
            a, nu = (
                0.000203 * T * (T - 11.7) * math.sqrt(42.3 - T) / divisor,
                0.000111 * T * (T - 14.7) * math.sqrt(34.4 - T),
            )
            for e, i, v, w in zip(*[iter(x)] * 4, strict=True):
                slopes += [
                    a * p["beta_h"] * exposed * w - (p["nu_h"] + p["mu_h"]) * e,
                    p["nu_h"] * e - (p["gamma"] + p["mu_h"] + p["delta_h"]) * i,
                ]
                slopes += [a * p["beta_v"] * i - (nu + mu) * v, nu * v - mu * w]
        return slopes

    options = {"rtol": tolerance, "atol": 1e-3 * tolerance, "tfirst": True, "mxstep": 10**6}
    cycle = odeint(rates, [0.9 * p["K"], p["K"]], [0, 365], **options)[-1]

    def growth(log_r0):
        final = odeint(rates, [*cycle, *np.eye(4).ravel()], [0, 365], (math.exp(log_r0),), **options)[-1]
        return math.log(abs(np.linalg.eigvals(final[2:].reshape(4, 4))).max())

    return math.exp(brentq(growth, math.log(0.5), math.log(6), xtol=LEVEL / 10))


def race(contenders, true, floor, target):
    """Each has a count of draws and options, which give a solver for a tolerance. The loosest that passes is timed."""
    calls, counts = {}, {}
    for who, (count, options) in contenders.items():
        for option, solver in options.items():
            for tolerance in 10 ** -np.arange(3, 13, 0.5):
                error = np.max(abs(solver(count, tolerance) - true[:count]) / np.maximum(abs(true[:count]), floor))
                if error <= LEVEL:
                    break
            else:
                raise SystemExit(f"{who}{option} never reaches the error level")
            label = f"{who}{option}, tolerance {tolerance:.0e}, error {error:.1e}"
            calls[label], counts[label] = lambda solver=solver, job=(count, tolerance): solver(*job), count
    rates = {label: counts[label] / seconds for label, seconds in measure.in_turns(calls, 7).items()}
    for label, rate in rates.items():
        print(f"{label}: {np.median(rate):,.4g} draws a second")
    ours, theirs = (max((rate for label, rate in rates.items() if who in label), key=np.median) for who in contenders)
    measure.verdict("the ratio", np.median(ours / theirs), target)


def periodic_r0():
    draws = SEASONAL.draws(2048)

    def ours(count, tolerance):
        parameters = dict(zip(SEASONAL.varied, draws[:count].T, strict=True))
        return odesweep.r0(SEASONAL.model, parameters, 365, rtol=tolerance, threads=1)

    def theirs(count, tolerance):
        return np.array([script(values, tolerance) for values in draws[:count]])

    print("Periodic R0 of malaria-seasonal")
    race({"odesweep": (2048, {"": ours}), "SciPy": (8, {"": theirs})}, ours(2048, 1e-11), 0, 1000)


def daily_table():
    """The biting rate of malaria-vertical follows a noisy daily series, interpolated linearly."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    days, draws = np.arange(365.0 * YEARS + 1), VERTICAL.draws(4096)
    series = (1 + 0.6 * np.sin(2 * np.pi * days / 365)) * np.random.default_rng(0).lognormal(0, 0.2, len(days))
    sections = VERTICAL.model.system.sections() | {"inputs": {"bites": {"times": days, "values": series}}}
    for name in "new_h", "new_v":
        sections["definitions"][name]["value"] += " * bites"
    model, path = odesweep.Model(**sections), diffrax.LinearInterpolation(jnp.array(days), jnp.array(series))

    def ours(method):
        def solve(count, tolerance):
            parameters, options = (
                dict(zip(VERTICAL.varied, draws[:count].T, strict=True)),
                {"rtol": tolerance},
            )
            run = odesweep.simulate(model, parameters, days[-1:], method=method, threads=1, **options)
            return np.hstack([run[name] for name in model.states])

        return solve

    def rates(t, y, values):
        p = VERTICAL.parameters(values)
        return jnp.array(VERTICAL.rates(t, y, p | {"phi": p["phi"] * path.evaluate(t)}, jnp))

    def theirs(name):
        def one(values, tolerance):
            control = diffrax.ClipStepSizeController(
                diffrax.PIDController(tolerance, tolerance), step_ts=jnp.array(days)
            )
            arguments = (
                diffrax.ODETerm(rates),
                getattr(diffrax, name)(),
                0.0,
                days[-1],
                None,
                jnp.array(VERTICAL.initial),
                values,
            )
            return diffrax.diffeqsolve(*arguments, stepsize_controller=control, max_steps=100_000).ys[0]

        compiled = jax.jit(jax.vmap(one, (0, None)))
        return lambda count, tolerance: np.array(compiled(draws[:count], tolerance))

    print(f"\nmalaria-vertical with a daily table, over {YEARS} years")
    contenders = {
        "odesweep": (4096, {" auto": ours("auto")}),
        "Diffrax": (256, {f" {name}": theirs(name) for name in ("Tsit5", "Bosh3")}),
    }
    race(contenders, ours("dopri5")(4096, 1e-12), 1, 50)


if __name__ == "__main__":
    measure.describe_machine("diffrax", "jax")
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its pool from this
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    periodic_r0()
    daily_table()
