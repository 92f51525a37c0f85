"""Each method's order and accuracy, and how `auto` chooses between them."""

import numpy as np
import pytest
from helpers import by_scipy, one_state, solve
from scipy.integrate import RK45

from odesweep import Model, load_model, simulate
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.loops.steppers import tableaus
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.solve.method_router import Kernel
from odesweep.kernels.symbolic import graph, taylor_recurrences

METHODS = ["taylor", "dopri5", "rosenbrock"]
LORENZ = Model(
    states={"x": 1, "y": 1, "z": 1}, equations={"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 8 / 3 * z"}
)
ROBERTSON = Model(
    parameters={"k": 3e7},
    states={"a": 1, "b": 0, "c": 0},
    equations={"a": "1e4 * b * c - 0.04 * a", "b": "0.04 * a - k * b^2 - 1e4 * b * c", "c": "k * b^2"},
)
VAN_DER_POL = Model(parameters={"mu": 1}, states={"x": 2, "v": 0}, equations={"x": "v", "v": "mu * (1 - x^2) * v - x"})


def states_of(run, model):
    return np.array([run[name][0] for name in model.states])


def test_the_dormand_prince_tableau_is_scipys():
    for row, weights in enumerate(tableaus.DOPRI_WEIGHTS[:-1], 1):
        assert weights == pytest.approx(RK45.A[row, :row])
    assert tableaus.DOPRI_WEIGHTS[-1] == pytest.approx(RK45.B)
    assert pytest.approx(-RK45.E) == tableaus.DOPRI_ERROR
    assert pytest.approx(RK45.P[:, 3]) == tableaus.DOPRI_QUARTIC
    assert list(map(sum, tableaus.DOPRI_WEIGHTS)) == pytest.approx(tableaus.DOPRI_TIMES)


@pytest.mark.parametrize(("method", "order"), [(Method.DOPRI5, 5), (Method.ROSENBROCK, 5), (Method.TAYLOR, 6)])
def test_orders_at_and_between_steps(method, order):
    """With a loose tolerance, a fixed step is never shortened."""
    problem = one_state("cos(t) * x^2", 0.3).system.problem(())
    problem.kept = list(problem.rates)
    times = np.linspace(0, 4, 1001)
    errors = []
    for dt in 0.1, 0.05:
        solved = Kernel(problem, Stepping(0, 4, method, dt, 0.1, 1, 100)).solve({"x": 0.3}, 1, times)
        assert solved.steps == 4 / dt
        error = np.abs(solved.kept[0, 0] - 1 / (1 / 0.3 - np.sin(times)))
        errors.append([error[::25].max(), error.max()])
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.35)


@pytest.mark.parametrize(
    ("rate", "function"),
    [
        ("exp(x * t) / (2 + x)", lambda x, t: np.exp(x * t) / (2 + x)),
        ("sin(x) * cos(x^2 + t)", lambda x, t: np.sin(x) * np.cos(x**2 + t)),
        ("tanh(x + t) + log(1 + x^2)", lambda x, t: np.tanh(x + t) + np.log(1 + x**2)),
        ("sqrt(x + t) * x^1.5 - x^t", lambda x, t: np.sqrt(x + t) * x**1.5 - x**t),
        ("abs(-x) + max(x, 0) * min(x, 9) + where(x > 0, t, 0) + floor(x)", lambda x, t: x + x * x + t),
    ],
)
def test_series_solve_the_equation(rate, function):
    """On a circle in the complex plane, the Fourier transform of the rate gives its own series."""
    x, order = graph.state("x"), 11
    nodes, _ = taylor_recurrences.coefficients([x], [one_state(rate).system.rates["x"]], order)
    polynomial = np.polynomial.Polynomial([0.7, *graph.evaluate(nodes, {x: 0.7, graph.TIME: 0.4})])
    circle = 0.25 * np.exp(2j * np.pi * np.arange(128) / 128)
    expected = np.fft.fft(function(polynomial(circle), 0.4 + circle))[:order].real / 128 / 0.25 ** np.arange(order)
    np.testing.assert_allclose(polynomial.deriv().coef, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_lorenz(method):
    times = np.linspace(0, 4, 401)
    exact = by_scipy(LORENZ, 4, rtol=3e-14).sol(times)
    for rtol in 1e-6, 1e-10:
        run = simulate(LORENZ, times=times, method=method, rtol=rtol, atol=rtol)
        assert np.abs(states_of(run, LORENZ) - exact).max() < 10 * rtol * np.abs(exact).max()


def test_robertson():
    times = np.geomspace(1e-4, 1e7, 45)
    exact = by_scipy(ROBERTSON, 1e7, method="Radau", rtol=1e-10, atol=1e-18).sol(times)
    np.testing.assert_allclose(states_of(simulate(ROBERTSON, times=times, atol=1e-16), ROBERTSON), exact, rtol=5e-6)
    solved = solve(ROBERTSON, ["final(a)"], 1e7, {"k": [1e7, 3e7, 1e8]})
    assert (solved.method == Method.ROSENBROCK).all()
    assert solved.steps.max() < 250


def test_van_der_pol_moves_only_the_stiff_draws():
    solved = solve(VAN_DER_POL, ["final(x)", "first_time(x < 0)"], 1000, {"mu": [1, 1000, 2, 500]}, rtol=1e-8)
    assert solved.method.tolist() == [Method.TAYLOR, Method.ROSENBROCK] * 2
    exact = by_scipy(VAN_DER_POL, 1000, {"mu": 1000}, "Radau", rtol=1e-10, atol=1e-11, events=lambda t, y: y[0])
    assert solved.outputs[:, 1] == pytest.approx([exact.y[0, -1], exact.t_events[0][0]], rel=1e-7)


def test_a_draw_that_turns_stiff_late():
    solved = solve(one_state("-where(t > 50, 1e8, 1) * (x - cos(t))"), ["final(x)"], 100)
    assert (solved.method[0], solved.outputs[0, 0]) == (Method.ROSENBROCK, pytest.approx(np.cos(100), rel=1e-6))


def test_a_stiff_state_is_right_between_steps():
    model = Model(states={"c": 0, "x": 0}, equations={"c": "1", "x": "-1e7 * (x - sin(c)) + cos(c)"})
    times = np.linspace(0, 20, 500)
    assert simulate(model, times=times, method="rosenbrock", atol=1e-6)["x"][0] == pytest.approx(
        np.sin(times), abs=5e-6
    )


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_few_infected_beside_millions(method):
    model, values = load_model("sir"), {"N": 1e7, "I": 0.001}
    times = np.linspace(0, 200, 41)
    exact = by_scipy(model, 200, values).sol(times)[1]
    np.testing.assert_allclose(simulate(model, values, times, method=method)["I"][0], exact, rtol=2e-5)


@pytest.mark.parametrize(
    ("rate", "initial", "exact"),
    [
        ("t^15", 0, 2**16 / 16),  # every coefficient is zero at the start
        ("sqrt(t)", 0, 2**1.5 / 1.5),  # there is no series there
        ("sqrt(max(t - 1, 0))", 0, 1 / 1.5),
        ("-sqrt(max(x, 0))", 0.25, 0),  # the series runs on past the root's end
        ("-100 * x * log(x)", 20, 1),  # long trial steps make x negative
        ("1 + tanh(1e4 * (t - 1))", 0, 2),
        ("exp(-((t - 1) / 0.01)^2)", 0, 0.01 * np.sqrt(np.pi)),
        ("x^16 / (1 + x^16) + 1", 0, None),
    ],
)
def test_what_a_series_cannot_see(rate, initial, exact):
    model = one_state(rate, initial)
    exact = by_scipy(model, 2).y[0, -1] if exact is None else exact
    solved = solve(model, ["final(x)"], 2)
    assert (solved.status[0], solved.outputs[0, 0]) == (0, pytest.approx(exact, rel=5e-6, abs=1e-8))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_any_unit_of_time(unit):
    solved = solve(one_state("k * x * (1 - x)", 0.01, k=1 / unit), ["final(x)"], 6 * unit)
    assert solved.outputs[0] == pytest.approx(1 / (1 + 99 * np.exp(-6)), rel=5e-6)


@pytest.mark.parametrize("seed", range(10))
def test_random_models(seed):
    random = np.random.default_rng(seed)
    forms = ["{a} * {b} / (1 + {a}^2)", "sin({a} + t)", "tanh({a} * {b})", "exp(-{a}^2)", "sqrt(1 + {a}^2)"]
    forms += ["log(2 + {a}^2)", "(1 + {a}^2)^0.3", "cos({a} - {b})", "max({a}, {b})", "where(t > 2.5, {a}, 1)"]
    names = [f"x{i}" for i in range(random.integers(2, 5))]

    def term():
        return f"{random.uniform(-1, 1):.3f} * " + random.choice(forms).format(
            a=random.choice(names), b=random.choice(names)
        )

    equations = {name: f"{term()} + {term()} - {random.uniform(0.5, 2):.3f} * {name}" for name in names}
    model = Model(states={name: random.uniform(-2, 2) for name in names}, equations=equations)
    times = np.linspace(0, 6, 25)
    exact = by_scipy(model, 6, max_step=0.05).sol(times)
    for method in "auto", "rosenbrock":
        run = simulate(model, times=times, method=method, rtol=1e-8)
        np.testing.assert_allclose(states_of(run, model), exact, rtol=1e-7, atol=1e-7)


def test_the_taylor_method_takes_few_steps():
    solved = solve("malaria-vertical", ["integral(I_h)"], 365)
    assert (solved.method[0], solved.retries[0]) == (Method.TAYLOR, 0)
    assert solved.steps[0] < 30


def contact_model(groups, weight):
    states = {f"{kind}{i}": start for kind, start in {"S": 999, "E": 0, "I": 1, "R": 0}.items() for i in range(groups)}
    equations = {}
    for i in range(groups):
        near = [j for j in range(groups) if (i + j) % 7]  # a matrix with gaps
        force = " + ".join(f"{weight(i, j)} * I{j} / (S{j} + E{j} + I{j} + R{j})" for j in near)
        equations |= {f"S{i}": f"-S{i} * ({force})", f"E{i}": f"S{i} * ({force}) - sigma * E{i}"}
        equations |= {f"I{i}": f"sigma * E{i} - 0.1 * I{i}", f"R{i}": f"0.1 * I{i}"}
    return Model(parameters={"sigma": 0.2, "beta": 0.05}, states=states, equations=equations)


@pytest.mark.slow
def test_two_hundred_states():
    model = contact_model(50, lambda i, j: 0.1 / (1 + abs(i - 2 * j)))
    exact = by_scipy(model, 40, rtol=1e-9, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(states_of(simulate(model, times=[40]), model)[:, 0], exact, rtol=1e-6)


@pytest.mark.slow
def test_a_large_stiff_model_with_weights_that_vary():
    model = contact_model(15, lambda i, j: f"beta * {1 + i / (1 + j)}" if j % 2 else 0.01)
    exact = by_scipy(model, 30, {"sigma": 1e6}, "LSODA", rtol=1e-9, atol=1e-14).y[:, -1]
    solved = solve(model, [f"final({name})" for name in model.states], 30, {"sigma": [1e6, 0.2]}, atol=1e-12)
    assert solved.method.tolist() == [Method.ROSENBROCK, Method.DOPRI5]
    np.testing.assert_allclose(solved.outputs[:, 0], exact, rtol=1e-5)
