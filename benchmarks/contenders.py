"""Each solver as a function of (workload, tolerance, times, option) that returns solve(draws) -> (draw, time, state).

All run on one thread. A peer's absolute tolerance is the relative one times the workload's floor.
"""

import functools
import math

import numpy as np
from scipy.integrate import odeint, solve_ivp

import odesweep


def ours(workload, tolerance, times, method):
    def solve(draws):
        parameters = dict(zip(workload.varied, draws.T, strict=True))
        run = odesweep.simulate(workload.model, parameters, times, method=method, rtol=tolerance, threads=1)
        return [run[name] for name in workload.model.states]

    return solve


def heyoka(workload, tolerance, times, batch):
    """Batch mode with fast_math. A wide batch spreads the cost of each Python call."""
    import heyoka as hy

    variables = hy.make_vars(*(f"y{i}" for i in range(len(workload.initial))))
    rates = workload.rates(
        hy.time, variables, workload.parameters([hy.par[i] for i in range(len(workload.varied))]), hy
    )
    initial = np.repeat(workload.initial[:, None], batch, axis=1)
    solver = hy.taylor_adaptive_batch(list(zip(variables, rates, strict=True)), initial, tol=tolerance, fast_math=True)
    grid = np.repeat(np.asarray(times, float)[:, None], batch, axis=1)
    state, pars, end = solver.state, solver.pars, float(workload.end)

    def solve(draws):
        batches = np.ascontiguousarray(draws.reshape(-1, batch, draws.shape[1]).transpose(0, 2, 1))
        out = np.empty((len(batches), len(times), *initial.shape))
        for i, values in enumerate(batches):
            solver.set_time(0.0)
            state[:], pars[:] = initial, values
            if len(times) > 1:
                out[i] = solver.propagate_grid(grid)[-1]
            else:
                solver.propagate_until(end)
                out[i, 0] = state
        return out

    solve.by_state = lambda out: out.transpose(2, 0, 3, 1).reshape(len(initial), -1, len(times))
    return solve


@functools.cache
def _diffrax_compiled(workload, times, name):
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, y, p: jnp.asarray(workload.rates(t, y, workload.parameters(p), jnp)))
    save = diffrax.SaveAt(ts=jnp.array(times)) if len(times) > 1 else diffrax.SaveAt(t1=True)

    def one(values, tolerance):
        # What its manual advises for stiff problems.
        gains = {"pcoeff": 0.3, "icoeff": 0.4} if name.startswith("Kvaerno") else {}
        control = diffrax.PIDController(rtol=tolerance, atol=tolerance * workload.floor, **gains)
        arguments = term, getattr(diffrax, name)(), 0.0, workload.end, None, jnp.array(workload.initial), values
        return diffrax.diffeqsolve(*arguments, saveat=save, stepsize_controller=control, max_steps=100_000).ys

    return jax.jit(jax.vmap(one, (0, None)))


def diffrax(workload, tolerance, times, name):
    """Under jit and vmap, in batches small enough to stay in the cache."""
    compiled = _diffrax_compiled(workload, tuple(times), name)
    batch = 256 if len(workload.initial) < 9 else 32

    def solve(draws):
        return np.concatenate([compiled(part, tolerance) for part in np.split(draws, max(1, len(draws) // batch))])

    solve.by_state = lambda out: out.transpose(2, 0, 1)
    return solve


JIT = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O3", "-march=native"]}}


def casadi(workload, tolerance, times, _):
    """CVODES with its rates and Jacobian compiled, mapped over the draws in one call."""
    import casadi

    t, y, p = casadi.SX.sym("t"), casadi.SX.sym("y", len(workload.initial)), casadi.SX.sym("p", len(workload.varied))
    rates = casadi.vertcat(*workload.rates(t, casadi.vertsplit(y), workload.parameters(casadi.vertsplit(p)), casadi))
    options = {"reltol": tolerance, "abstol": tolerance * workload.floor, "max_num_steps": 10**6, **JIT}
    solver = casadi.integrator("solver", "cvodes", {"t": t, "x": y, "p": p, "ode": rates}, 0, list(times), options)
    mapped = functools.cache(solver.map)

    def solve(draws):
        return mapped(len(draws))(x0=workload.initial, p=draws.T)["xf"].full()

    solve.by_state = lambda out: out.reshape(len(out), -1, len(times))
    return solve


def roadrunner(workload, tolerance, times, _):
    """CVODE on the model's own equations as SBML rate rules, compiled once. For one time, and no definitions."""
    import libsbml
    import roadrunner

    document = libsbml.SBMLDocument(3, 2)
    sbml, model = document.createModel(), workload.model
    for name, value in (model.parameters | model.states).items():
        (parameter := sbml.createParameter()).setId(name)
        parameter.setValue(value)
        parameter.setConstant(name in model.parameters)
    for name, formula in model.system.sections()["equations"].items():
        (rule := sbml.createRateRule()).setVariable(name)
        rule.setMath(libsbml.parseL3Formula(formula))
    runner = roadrunner.RoadRunner(libsbml.writeSBMLToString(document))
    runner.timeCourseSelections, integrator = list(model.states), runner.getIntegrator()
    integrator.relative_tolerance, integrator.absolute_tolerance = tolerance, tolerance * workload.floor
    integrator.maximum_num_steps, names = 10**6, runner.model.getGlobalParameterIds()
    indices = np.array([names.index(name) for name in (*workload.varied, *model.states)], np.int32)

    def one(values):
        runner.model.setGlobalParameterValues(indices, np.append(values, workload.initial))
        return runner.simulate(0, times[0], 2)[1:]

    def solve(draws):
        return np.array([one(values) for values in draws])

    solve.by_state = lambda out: out.transpose(2, 0, 1)
    return solve


def scipy(workload, tolerance, times, method):
    """A loop over draws. odeint is SciPy's fastest way to LSODA, and plain floats its fastest right-hand side."""
    tolerances = {"rtol": tolerance, "atol": tolerance * workload.floor}

    def one(values):
        p = workload.parameters(values.tolist())

        def rates(t, y):
            return workload.rates(t, y.tolist(), p, math)

        if method == "LSODA":
            return odeint(rates, workload.initial, [0, *times], tfirst=True, mxstep=10**6, **tolerances)[1:]
        return solve_ivp(rates, (0, workload.end), workload.initial, method, times, **tolerances).y.T

    def solve(draws):
        return np.array([one(values) for values in draws])

    solve.by_state = lambda out: out.transpose(2, 0, 1)
    return solve
