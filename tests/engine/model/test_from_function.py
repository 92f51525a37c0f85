import functools
import math
import pickle
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import exp, zeros
from scipy.integrate import solve_ivp
from scipy.sparse import csr_matrix
from scipy.special import expit, gammaln
from scipy.stats import norm

import odesweep
from odesweep import InputError, Model
from odesweep.kernels.symbolic import graph

STATES, PARAMETERS = {"S": 990, "I": 10, "R": 0}, {"beta": 0.3, "gamma": 0.1}
CONTACTS = np.array([[3.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])


def sir(t, y, beta, gamma):
    S, I, R = y
    N = S + I + R
    infections = beta * S * I / N
    dS = -infections
    return [dS, infections - gamma * I, gamma * I]


def by_age(t, y, beta, gamma, C):
    S, I, R = y.reshape(3, -1)
    force = beta * (1 + 0.2 * np.cos(2 * np.pi * t / 365)) * C @ (I / (S + I + R))
    force = np.where((t > 10) & (t < 20), 0.5 * force, force)
    return np.concatenate([-force * S, force * S - gamma * I, gamma * I])


def rates(model, t, y):
    system = model.system
    leaves = graph.point(system.defaults) | dict(zip(map(graph.state, system.rates), y, strict=True))
    return np.array(graph.evaluate(list(system.rates.values()), leaves | {graph.TIME: t}), float)


def test_sir_agrees_with_scipy_and_keeps_the_names_of_its_variables():
    model = Model.from_function(sir, STATES, PARAMETERS, infection={"compartments": ["I"], "new": {"I": "infections"}})
    times = np.linspace(0, 100, 11)
    true = solve_ivp(sir, (0, 100), [990, 10, 0], t_eval=times, args=(0.4, 0.1), rtol=1e-11, atol=1e-11).y
    assert odesweep.simulate(model, {"beta": 0.4}, times)["I"][0] == pytest.approx(true[1], rel=1e-5)
    assert model.name == "sir" and model.system.definitions == ["N", "infections"]
    assert odesweep.r0(model) == pytest.approx(3)
    assert pickle.loads(pickle.dumps(model)).system.sections() == model.system.sections()


@pytest.mark.parametrize("labels", [None, ["0-4", "5,6", "it's"], ["3", "1", "2"]])
def test_arrays_become_dimensions(labels, tmp_path):
    states = {"S": [900, 500, 300], "I": np.array([1.0, 0, 0]), "R": np.zeros(3)}
    values = {"beta": 0.2, "gamma": [0.1, 0.2, 0.3], "C": CONTACTS}
    model = Model.from_function(by_age, states, values, dimensions=labels and {"age": labels})
    args, y0 = map(np.array, values.values()), np.concatenate(list(states.values()))
    true = solve_ivp(by_age, (0, 40), y0, args=tuple(args), rtol=1e-11, atol=1e-11, max_step=1).y[3:6, -1]
    model.save(tmp_path / "m.toml")
    assert odesweep.simulate(tmp_path / "m.toml", times=[40])["I"][0, 0] == pytest.approx(true, rel=1e-5)
    assert model.dimensions == ({"age": labels} if labels else {"group": [1, 2, 3]})


def filled(t, y, k):
    dy = np.zeros(len(y))
    for i in range(len(y)):
        flow = k * y[i]
        dy[i] -= flow
        dy[(i + 1) % len(y)] += flow
    return dy


def helper(y):
    out = zeros(3)
    out[:2] = exp(-y[1:])
    return out


def in_place(t, y, k):
    y = np.array(y, dtype=float)
    y[y < 1] = 0
    dy = np.empty_like(y)
    dy[:] = np.divide(k, y, out=np.zeros_like(y), where=y > 0)
    dy *= 2
    np.add.at(dy, [0, 0, 2], y)
    print(f"{t:.2f}")
    return dy


class Population:
    def rates(self, t, y, k):
        return k * helper(y)


IDIOMS = [
    lambda t, y, k: [
        1 * (t > 1) + (t > 2),
        sum(y > 1) * ~((t > 1) & (t < 2)),
        np.interp(t, [1.5, 0.2], [k, 3], period=2),
    ],
    lambda t, y, k: CONTACTS[0, 0] * y + (np.exp(1) + k) * (np.int64(2) < y[0]) + np.sum([np.sqrt(2), y[1]]),
    filled,
    in_place,
    Population().rates,
    functools.partial(lambda t, y, k, scale: scale * helper(y) * k, scale=2),
    lambda t, y, *p: (y[0] ** p[0], 2 ** -y[1], (-y[2]) ** 2 - y[0] ** -2 - -(y[1] ** 2)),
    lambda t, y, k: np.array([[-k, y[0], 0], [k, -1, 0], [0, t, -k]]) @ y,
    lambda t, y, k: CONTACTS.dot(y) - np.dot(y, CONTACTS) * np.sum(y[1:]) / sum(y) + y @ y,
    lambda t, y, k: np.einsum("ij,j->i", CONTACTS, y) + np.outer(y, y).sum(axis=0) + (CONTACTS * y).T[0],
    lambda t, y, k: np.maximum(y - 1, 0) + np.minimum(k, y) + np.clip(y, 0.7, np.inf) + y.clip(max=1),
    lambda t, y, k: [np.max(y), y.min(), np.mean(y) + np.prod(y) + np.linalg.norm(y)],
    lambda t, y, k: np.cumsum(y) + np.roll(y, 1) + np.append(np.diff(y), k) + np.r_[k, y[:-1]] + y[[2, 0, 0]],
    lambda t, y, k: np.hstack([np.polyval([1, k, 2], y[0]), np.split(y, 3)[1], np.stack([y, y])[1, -1]]),
    lambda t, y, k: np.exp([y[0], k, 1.0]) + np.exp(np.array([y[1], 0, t])) + np.full(3, k) + np.ones(3) * y,
    lambda t, y, k: [np.interp(t, [0, 1, 4], [k, 2, 0]), t % 2 + t // 0.7, np.select([t < 1, t < 3], y[:2], k)],
    lambda t, y, k: [(t > 1) * k, np.where(~(y[0] > 1) | (t <= 2), 1, y[1]), np.heaviside(t - 2, 0.5)],
    lambda t, y, k: (y > 1).astype(float) + np.sum(y > 1) + np.sign(y - 1) * abs(y - k) + np.where(y > k, y, 0),
    lambda t, y, k: expit(y) + np.log10(y) + np.log2(y) + np.log1p(y) + np.expm1(y) + np.logaddexp(y, k),
    lambda t, y, k: np.arctan(y) + np.arcsin(y / 9) + np.tanh(y) + np.tan(y) + np.hypot(y, k) + np.cbrt(1 - y),
    lambda t, y, k: [y[0] - (y[1] - y[2]), y[0] / (y[1] / y[2]) / (k * y[0]), (y[0] ** y[1]) ** k + y[0] ** y[1] ** k],
    lambda t, y, k: [np.max([y[0], 1]), 1.5, math.exp(2) * k],
]


@pytest.mark.parametrize("f", IDIOMS, ids=map(str, range(len(IDIOMS))))
def test_numpy_idioms(f):
    model, random = Model.from_function(f, {"a": 1, "b": 2, "c": 0.5}, {"k": 0.8}), np.random.default_rng(1)
    for t, *y in random.uniform(0.1, 3.5, (20, 4)):
        assert rates(model, t, y) == pytest.approx(np.array(f(t, np.array(y), 0.8), float), rel=1e-12, abs=1e-13)
    assert "flow" not in model.system.definitions  # it would be the last group's


OPERATIONS = [
    np.add,
    np.subtract,
    np.multiply,
    np.divide,
    np.maximum,
    lambda a, b: -a,
    lambda a, b: abs(a) ** np.sin(b),
]
OPERATIONS += [lambda a, b: np.where(a < b, a, 2.5), lambda a, b: 1.0 * ((a < b) < 0.5), lambda a, b: -3 * a - -2]


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99)), max_size=12))
def test_any_arithmetic_survives_being_written_as_text(steps):
    def f(t, y, k):
        values = [*y, k, t + 0.3]
        for operation, i, j in steps:
            a, b = values[i % len(values)], values[j % len(values)]
            values.append(operation(a, b * b + 0.5))
        return values[-2:]

    y = np.array([1.3, -0.7])
    with np.errstate(all="ignore"):
        model = Model.from_function(f, {"a": 1.1, "b": 2.3}, {"k": 0.8})
        assert rates(model, 0.4, y) == pytest.approx(np.array(f(0.4, y, 0.8)), rel=1e-9, nan_ok=True)


def test_long_and_deep_functions_stay_within_the_readers_limits():
    def f(t, y):
        x = y[0]
        for _ in range(300):
            x = np.sin(x) + 0.5 * x
        return [x, sum(y[1] * (1 + 1 / i) for i in range(1, 12_000))]

    assert rates(Model.from_function(f, {"a": 1, "b": 2}), 0, [0.3, 1]) == pytest.approx(f(0, [0.3, 1]))


def test_other_orders_of_arguments():
    y = [900, 80, 20]
    others = lambda u, t, b, g: sir(t, u, b, g), lambda y, x, b, g: sir(x, y, b, g), lambda x, y, p: sir(x, y, *p)
    others += (lambda t, y, p: sir(t, y, p["beta"], p.gamma),)
    for f, values in (sir, {"gamma": 0.1, "beta": 0.3}), *((f, PARAMETERS) for f in others):
        assert rates(Model.from_function(f, STATES, values), 0, y) == pytest.approx(sir(0, y, 0.3, 0.1))


def test_controls_inputs_and_events():
    model = Model.from_function(
        lambda t, y, k, u, rain: [rain * k - u],
        {"x": 0},
        {"k": 2},
        controls={"u": {"min": 0, "max": 1}},
        inputs={"rain": {"times": [0, 10], "values": [0, 10]}},
        events={"halve": {"at": 2, "set": {"x": "x / 2"}}},
    )
    assert odesweep.simulate(model, {"u": 0.5}, [3])["x"][0, 0] == pytest.approx(3 / 2 + 4.5)


OUTSIDE = np.zeros(1)


def branching(t, y):
    if y[0] > 5:
        return [0]
    return [1]


def writing_outside(t, y):
    OUTSIDE[0] = y[0]
    return OUTSIDE


def catching(t, y):
    try:
        return [3 if 33 < t < 38 else 1]
    except Exception:
        return [1]


def forgetting(t, y):
    return np.empty(1)


@pytest.mark.parametrize(
    ("f", "said"),
    [
        (branching, r"(?s)test_from_function.py, line \d+, in branching.*if y\[0\] > 5:.*np.where\(condition, a, b\)"),
        (lambda t, y: [math.exp(-y[0])], r"(?s)math.exp\(-y\[0\]\).*Write np.exp in place of math.exp"),
        (lambda t, y: [math.sqrt(2) * math.atan(y[0])], "np.arctan in place of math.atan"),
        (lambda t, y: [max(y[0], 0)], r"np.maximum\(a, b\)"),
        (lambda t, y: [1 if 2 < t < 3 else 0], "with &"),
        (lambda t, y: [[1, 2][int(t)]], "np.interp"),
        (lambda t, y: y[y > 0], "picks elements"),
        (lambda t, y: gammaln(y), "cannot use the function gammaln"),
        (lambda t, y: [y[3]], "IndexError"),
        (writing_outside, "Fill a new array"),
        (catching, "in catching"),
        (lambda t, y: [{30: 5}.get(np.floor(t), 1)], "in a dict, a set"),
        (lambda t, y: [(t > 10) + (t > 20)], "means 'or' in NumPy"),
        (lambda t, y: [norm.pdf(t)], "SciPy's functions"),
        (lambda t, y: csr_matrix([[2.0]]) @ y, "toarray"),
        (forgetting, "never set"),
        (lambda t, y: None, "None"),
        (lambda t, y: [1, 2], "2 rates for 1 state"),
        (lambda t, y: [((t > 33) & (t < 38)) * random.random()], "different formulas"),
        (lambda t, y: [y[0] * (2 if isinstance(t, float) else 1)], "but its trace gives"),
        (lambda t, y, p: [p], "cannot be called with t, y and 0 parameters"),
        ("sir", "a function is needed"),
    ],
)
def test_what_cannot_be_traced_is_explained(f, said):
    with pytest.raises(InputError, match=said):
        Model.from_function(f, {"x": 1})


def test_names_in_the_wrong_order_are_refused():
    with pytest.raises(InputError, match="variable S holds the state I"):
        Model.from_function(sir, {"I": 10, "S": 990, "R": 0}, PARAMETERS)
    with pytest.raises(InputError, match="gamma would be passed as the function's argument beta"):
        Model.from_function(sir, STATES, {"gamma": 0.1, "b": 0.3})

    def unpacking(t, y, p):
        beta, gamma = p
        return sir(t, y, beta, gamma)

    with pytest.raises(InputError, match="variable beta holds the parameter gamma"):
        Model.from_function(unpacking, STATES, {"gamma": 0.1, "beta": 0.3})
    with pytest.raises(InputError, match="f has no argument N"):
        Model.from_function(sir, STATES, PARAMETERS | {"N": 1000})
    assert Model.from_function(sir, STATES | {"S": "N - I"}, PARAMETERS | {"N": 1000}).parameters["N"] == 1000
    with pytest.raises(InputError, match="f has no argument CONTACTS"):
        Model.from_function(lambda t, y: CONTACTS[0, 0] * y, {"x": "CONTACTS"}, {"CONTACTS": 1})
    with pytest.raises(InputError, match="names are needed"):
        Model.from_function(sir, [990, 10, 0], PARAMETERS)
