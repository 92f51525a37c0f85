"""The adjoint against RK4, Diffrax and CasADi, and R0 against NumPy, on one core."""

import functools
import os
import warnings

import measure
import numpy as np
from contenders import JIT
from workloads import VERTICAL

import odesweep
from odesweep.engine.model.system import END, START
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.hybrid.final_states import FinalStateForm
from odesweep.kernels.sensitivities.adjoint_pass import AdjointPass
from odesweep.kernels.sensitivities.gradient import Gradient
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph

NAMES, LEVEL = VERTICAL.varied, 1e-6


def against_rk4(label, model, x, inputs, steps, end):
    """Both take the same fixed steps, on the fastest path that RK4 has."""
    problem, draws = model.system.problem(()), 2_000_000 // steps
    problem.outputs = [problem.integral(model.system.names[x])]
    stepping = Stepping(0, end, Method.RK4, end / steps, 1e-4, 1e-9, 10**6)
    shares = np.random.default_rng(0).uniform(0.9, 1.1, draws)
    values = {START.name: 0.0, END.name: end, **model.system.defaults} | {
        n: model.parameters[n] * shares for n in inputs
    }
    kernel, mesh = Kernel(problem, stepping), np.array([[[1.0, 0, end]]])
    sweep = AdjointPass(FinalStateForm(problem, START, END).problem, list(map(graph.parameter, inputs)), stepping)
    calls = {
        "solve": lambda: kernel.solve(values, draws, np.empty(0)).outputs[0],
        "gradient": lambda: sweep.run(values, mesh, np.zeros(draws, int), steps, np.zeros(1, np.int64))[0],
    }
    np.testing.assert_allclose(*(call() for call in calls.values()), rtol=1e-11)
    seconds = measure.in_turns(calls, 31)
    ratio = np.median(seconds["gradient"] / seconds["solve"])
    measure.verdict(f"{label}, {len(inputs)} parameters, {steps:,} steps", ratio, 4, "RK4 solves", at_most=True)


def patches(count):
    """A ring of SIR patches, each with three parameters of its own."""
    parameters, equations = {}, {}
    for i in range(count):
        parameters |= {f"beta{i}": 0.3 + 0.01 * i, f"gamma{i}": 0.1, f"link{i}": 0.1}
        new = f"beta{i} * S{i} * (I{i} + link{i} * I{(i + 1) % count}) / (S{i} + I{i} + R{i})"
        equations |= {f"S{i}": f"-{new}", f"I{i}": f"{new} - gamma{i} * I{i}", f"R{i}": f"gamma{i} * I{i}"}
    states = {name: 1000 if name[0] == "S" else 1 for name in equations}
    return odesweep.Model(parameters=parameters, states=states, equations=equations)


def ours(tolerance, mode):
    def solve(draws):
        parameters = dict(zip(NAMES, draws.T, strict=True))
        options = {"end": 365, "rtol": tolerance, "mode": mode, "threads": 1, "with_value": True}
        value, table = odesweep.gradient(VERTICAL.model, "integral(I_h)", parameters, **options)
        return np.column_stack([value, table[list(NAMES)]])

    return solve


def diffrax(name):
    """Reverse mode through its default checkpointed adjoint, under jit and vmap."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, p: jnp.array([*VERTICAL.rates(t, y[:7], VERTICAL.parameters(p), jnp), y[2]]))

    def burden(values, tolerance):
        arguments = term, getattr(diffrax, name)(), 0.0, 365.0, None, jnp.append(VERTICAL.initial, 0), values
        control, adjoint = diffrax.PIDController(tolerance, tolerance), diffrax.RecursiveCheckpointAdjoint(128)
        return diffrax.diffeqsolve(*arguments, stepsize_controller=control, adjoint=adjoint, max_steps=1024).ys[0, 7]

    compiled = jax.jit(jax.vmap(jax.value_and_grad(burden), (0, None)))
    return lambda tolerance: (
        lambda draws: np.vstack(
            [np.column_stack(compiled(part, tolerance)) for part in np.split(draws, len(draws) // 128)]
        )
    )


def casadi(tolerance, method):
    """Compiled CVODES with a quadrature, differentiated in reverse and mapped over the draws."""
    import casadi

    y, p = casadi.SX.sym("y", 7), casadi.SX.sym("p", len(NAMES))
    rates = VERTICAL.rates(0, casadi.vertsplit(y), VERTICAL.parameters(casadi.vertsplit(p)), casadi)
    options = {
        "reltol": tolerance,
        "abstol": tolerance,
        "quad_err_con": True,
        "max_num_steps": 10**6,
        "linear_multistep_method": method,
        **JIT,
    }
    options |= {"nonlinear_solver_iteration": "functional"} if method == "adams" else {}
    solver = casadi.integrator(
        "s", "cvodes", {"x": y, "p": p, "ode": casadi.vertcat(*rates), "quad": y[2]}, 0, 365, options
    )
    values = casadi.MX.sym("values", len(NAMES))
    burden = solver(x0=VERTICAL.initial, p=values)["qf"]
    both = casadi.Function("both", [values], [casadi.vertcat(burden, casadi.jtimes(burden, values, 1, True))])
    mapped = functools.cache(both.map)
    return lambda draws: np.array(mapped(len(draws))(draws.T)).T


def against_peers():
    """The error is the worst in the value, relative, and in the normalized indices, absolute."""
    draws = VERTICAL.draws(32768)
    true = ours(1e-12, "forward")(draws)
    np.testing.assert_allclose(casadi(1e-11, "bdf")(draws[:4]), true[:4], rtol=1e-6)

    def error(solve, count):
        return (abs(solve(draws[:count]) - true[:count]) * np.insert(draws[:count], 0, 1, 1) / true[:count, :1]).max()

    contenders = {
        "odesweep": (32768, {"auto": lambda tolerance: ours(tolerance, "auto")}),
        "Diffrax": (512, {name: diffrax(name) for name in ("Tsit5", "Dopri8")}),
        "CasADi": (64, {name: lambda tolerance, name=name: casadi(tolerance, name) for name in ("bdf", "adams")}),
    }
    calls, counts = {}, {}
    for who, (count, options) in contenders.items():
        for option, build in options.items():
            tolerance = next(10**-x for x in np.arange(4, 13, 0.5) if error(build(10**-x), count) <= LEVEL)
            label = f"{who} {option}, tolerance {tolerance:.0e}, error {error(solve := build(tolerance), count):.1e}"
            calls[label], counts[label] = lambda solve=solve, count=count: solve(draws[:count]), count
    rates = {label: counts[label] / seconds for label, seconds in measure.in_turns(calls, 11).items()}
    for label, rate in rates.items():
        print(f"{label}: {np.median(rate):,.0f} gradients a second")
    best = {who: max((rate for label, rate in rates.items() if who in label), key=np.median) for who in contenders}
    for who in "Diffrax", "CasADi":
        measure.verdict(f"against {who}", np.median(best["odesweep"] / best[who]), 30)


def few_inputs():
    """A study may ask for the slopes by a few parameters alone. The default should then still take the cheaper way."""
    system, count = VERTICAL.model.system, 8192
    values = {START.name: 0.0, END.name: 365.0, **system.defaults} | dict(
        zip(NAMES, VERTICAL.draws(count).T.copy(), strict=True)
    )
    problem, worst = system.problem(()), 0
    problem.outputs = [problem.integral(system.names["I_h"])]
    for names in (NAMES[2:last] for last in range(3, 7)):
        parts = problem, list(map(graph.parameter, names)), (START, END), Stepping(0, 365, None, None, 1e-6, 0, 10**6)
        scales, modes = np.array([values[name] for name in names]), ("auto", "adjoint", "forward")
        solvers = {mode: Gradient(*parts, mode, np.zeros(1, np.int64)) for mode in modes}
        seconds = measure.in_turns({x: functools.partial(solvers[x].solve, values, scales) for x in modes}, 11)
        shares = {mode: np.median(seconds["auto"] / seconds[mode]) for mode in modes[1:]}
        print(f"{len(names)} inputs: the default takes", ", ".join(f"{x:.2f} of {mode}" for mode, x in shares.items()))
        worst = max(worst, *shares.values())
    measure.verdict("the default against the other mode", worst, 1.5, "times as long", at_most=True)


def r0_against_numpy():
    draws = dict(zip(NAMES, np.ascontiguousarray(VERTICAL.draws(10**6).T), strict=True))
    p = VERTICAL.parameters(draws.values())
    f, v = np.zeros((2, 10**6, 4, 4))
    f[:, 0, 3], f[:, 2, 1], v[:, 1, 0], v[:, 3, 2] = (
        p["beta_h"] * p["phi"],
        p["beta_v"] * p["phi"],
        -p["alpha_1"],
        -p["alpha_2"],
    )
    leaving = (
        p["alpha_1"] + p["mu_h"],
        p["delta"] + p["rho"] + p["mu_h"] - p["psi"] / 2,
        p["alpha_2"] + p["mu_v"],
        p["mu_v"],
    )
    v[:, range(4), range(4)] = np.transpose(leaving)
    calls = {
        "odesweep": lambda: odesweep.r0(VERTICAL.model, draws, threads=1),
        "NumPy": lambda: abs(np.linalg.eigvals(np.linalg.solve(v, f))).max(1),
    }
    got, expected = (call() for call in calls.values())
    np.testing.assert_allclose(got, np.where(leaving[1] > 0, expected, np.nan), rtol=1e-8)
    seconds = measure.in_turns(calls, 5)
    print(f"R0 of a million draws: {np.median(seconds['odesweep']):.2f} s, NumPy {np.median(seconds['NumPy']):.2f} s")
    measure.verdict("against NumPy", np.median(seconds["NumPy"] / seconds["odesweep"]), 10)


def costs():
    for inputs, steps in (NAMES[:1], 365), (NAMES, 365), (NAMES, 36_500):
        against_rk4("malaria-vertical", VERTICAL.model, "I_h", inputs, steps, 365)
    against_rk4("20 patches", ring := patches(20), "I0", list(ring.parameters), 200, 100)


if __name__ == "__main__":
    measure.describe_machine("diffrax", "jax", "casadi")
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its pool from this
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore", odesweep.ResultWarning)  # a few draws have no R0
    costs()
    against_peers()
    few_inputs()
    r0_against_numpy()
