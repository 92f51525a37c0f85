"""A state that a fast rate has clamped moves on when that rate ends. The true values are for an infinite rate."""

import numpy as np
import pytest
from helpers import one_state, solve
from pytest import approx

import odesweep
from odesweep import Model

OVERFLOWS = {
    "kink": "k * max(x - 100, 0)",
    "switch": "where(x > 100, k * (x - 100), 0)",
    "square": "(k * max(x - 100, 0))^2",
    "logistic": "20 / (1 + exp(-k * (x - 100)))",
    "softplus": "log(1 + exp(k * (x - 100)))",
    "root": "k * (x - 100 + sqrt((x - 100)^2 + 1e-6 / k^2))",
}
FAST = {"k": np.geomspace(1e5, 1e8, 8)}


@pytest.mark.parametrize("overflow", OVERFLOWS)
def test_a_full_store_drains_when_its_inflow_turns(overflow):
    model = one_state(f"10 - t - {OVERFLOWS[overflow]}", 100, k=1)
    assert solve(model, ["final(x)"], 15, FAST).outputs[0] == approx(87.5, rel=1e-5)


def test_a_dip_in_the_inflow_within_one_long_step():
    model = one_state("(t - 20)^2 - 1 - k * max(x - 100, 0)", 100, k=1)
    assert solve(model, ["final(x)"], 21.5, FAST).outputs[0] == approx(100 + (1.5**3 + 1) / 3 - 2.5, rel=1e-6)


@pytest.mark.parametrize("overflow", ["kink", "logistic", "softplus"])
def test_every_dry_season_counts(overflow):
    """The store lacks what its total inflow has fallen from its highest. It shares that with a second, at once."""
    inflow, t = "2 * (sin(w * t) + a)", np.linspace(0, 60, 200_001)
    equations = {"x": f"{inflow} - {OVERFLOWS[overflow]} + k * (z - x)", "z": "k * (x - z)"}
    model = Model(parameters={"k": 1, "a": 1, "w": 1}, states={"x": 100, "z": 100}, equations=equations)
    k, a, w = np.random.default_rng(1).uniform([6, 0.2, 0.1], [9, 0.99, 3], (24, 3)).T
    total = a[:, None] * t - np.cos(w[:, None] * t) / w[:, None]
    lack = np.trapezoid(np.maximum.accumulate(total, axis=1) - total, t)
    solved = solve(model, ["integral(x)"], 60, {"k": 10**k, "a": a, "w": w})
    assert solved.outputs[0] == approx(6000 - lack, rel=2e-6)


def test_a_store_that_fills_settles_at_once():
    model = one_state("1 - k * max(x - 100, 0)", 99, k=1)
    solved = solve(model, ["k * (final(x) - 100)"], 10, {"k": [1e7, 1e8, 1e9, 1e10]}, method="rosenbrock")
    assert solved.outputs[0] == approx(1, rel=1e-3) and solved.steps.max() < 200


@pytest.mark.parametrize("mode", ["adjoint", "forward"])
@pytest.mark.parametrize("overflow", ["switch", "logistic"])
def test_derivatives_after_a_release(overflow, mode):
    model = one_state(f"a - t - {OVERFLOWS[overflow].replace('100', 'K')}", 100, k=1, a=10, K=100.5)
    slopes = odesweep.gradient(model, "final(x)", FAST, end=15, mode=mode)
    assert slopes["a"].values == approx(5, rel=1e-4) and slopes["K"].values == approx(1, rel=1e-4)


@pytest.mark.parametrize("clock", ["t", "c"])
@pytest.mark.parametrize("onset", [0, 10.3])
def test_a_loss_that_fades_like_a_power_of_time(clock, onset):
    rate = f"where({clock} >= T, -0.2 * x / ({clock} - T + w), 0)"
    model = Model(parameters={"w": 1, "T": onset}, states={"x": 1, "c": 0}, equations={"x": rate, "c": "1"})
    w = np.geomspace(1e-3, 1e-8 if onset else 1e-10, 8)
    solved = solve(model, ["final(x)"], 30, {"w": w}, method="rosenbrock")
    assert solved.outputs[0] == approx(((30 - onset) / w + 1) ** -0.2, rel=2e-5)


def test_a_switch_lets_go_on_time_after_an_instant_of_sliding():
    """The overshoot rounds to 0 just before the inflow turns, and the state then slides."""
    model, k = one_state(f"(10 - t) / 100 - {OVERFLOWS['switch']}", 100, k=1), np.geomspace(1e8, 1e9, 16)
    assert solve(model, ["final(x)"], 15, {"k": k}).outputs[0] == approx(99.875, rel=1e-6)


def test_a_saturated_enzyme_does_not_hop_over_its_pole():
    model = one_state("t - 10 * (x - 100) / (x - 100 + 1 / k)", 100, k=1)
    assert solve(model, ["final(x)"], 15, {"k": np.geomspace(1e7, 1e10, 8)}).outputs[0] == approx(112.5, rel=1e-5)
