"""Equilibria, R0 and stability of large models, and derivatives on a line of equilibria."""

import numpy as np
import pytest
from helpers import epidemic
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from odesweep import Model, ResultWarning, eigenvalues, equilibrium, gradient, load_model, r0
from odesweep.engine.compute import infection
from odesweep.kernels.steady import field


def patches(count, births="mu * (S + I + R)"):
    """SIRS on a ring, with a share of contacts from everywhere. The population is closed."""
    near = "(I[mod(p, size(p)) + 1] + I[mod(p - 2, size(p)) + 1]) / 2"
    return Model(
        dimensions={"p": count},
        parameters={"b[p]": 0.3, "g": 0.1, "w": 0.01, "mu": 1e-4, "far": 0.1},
        states={"S[p]": 99, "I[p]": 1, "R[p]": 0},
        definitions={"new[p]": f"b[p] * S[p] * ((1 - far) * {near} + far * sum(I) / size(p)) / 100"},
        equations={"S": f"{births} + w * R - new - mu * S", "I": "new - (g + mu) * I", "R": "g * I - (w + mu) * R"},
        infection={"compartments": ["I"], "new": {"I": "new"}},
    )


RING = patches(70)


def contacts(far):
    return (1 - far) * (np.roll(np.eye(70), 1, 0) + np.roll(np.eye(70), -1, 0)) / 2 + far / 70


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-6, 0.1]), st.sampled_from([0, 0.3, 0.9]))
def test_r0_is_the_radius_of_the_matrix_even_if_that_falls_apart(seed, far, idle):
    random = np.random.default_rng(seed)
    b = 0.3 * np.exp(random.normal(size=70)) * (random.random(70) >= idle)
    exact = abs(np.linalg.eigvals(b[:, None] * contacts(far) / 0.1001)).max()
    assert r0(RING, {f"b[{i + 1}]": x for i, x in enumerate(b)} | {"far": far}) == approx([exact], rel=1e-9, abs=1e-12)


def test_an_even_ring_has_the_equilibrium_and_the_slopes_of_one_patch():
    share = (1 - 0.1001 / 0.3) / (1 + 0.1 / 0.0101)
    assert equilibrium(RING).values[0, 70:140] == approx(100 * share, rel=1e-9)
    slopes = gradient(RING, "R0").iloc[0]
    assert slopes[["b[7]", "g", "S[7]", "R[9]"]].values == approx(np.array([1, -21 / 0.1001, 0.003, 0.003]) / 7.007)
    by_w = 7000 * share**2 / (1 - 0.1001 / 0.3) * 0.1 / 0.0101**2
    assert gradient(RING, "endemic(sum(I))")["w"][0] == approx(by_w, rel=1e-8)


def test_broken_conditions_give_no_number_here_either():
    with pytest.warns(ResultWarning, match="2 of 3 .* conditions of the next-generation"):
        assert r0(RING, {"g": [0.1, -0.2, 0.1], "b[3]": [0.3, 0.3, -1]}) == approx(
            [3 / 1.001, np.nan, np.nan], nan_ok=True
        )


@pytest.mark.parametrize("name", ["malaria-treatment", "malaria-asymptomatic", "sir"])
def test_the_sparse_way_agrees_with_the_dense_one(name, monkeypatch):
    def results():
        infection._infection.cache_clear()
        model = load_model(name)
        found = [gradient(model, "R0").values, eigenvalues(model, kind="disease-free")]
        return found if name == "sir" else [*found, equilibrium(model).values, gradient(model, "endemic(I_h)").values]

    dense = results()
    monkeypatch.setattr(field, "FEWEST_SPARSE", 1)
    monkeypatch.setattr(field, "FEWEST_LEVELLED", 1)
    for own, other in zip(results(), dense, strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-8, atol=1e-11 * abs(other).max())
    infection._infection.cache_clear()


def test_a_total_whose_weights_are_parameters():
    """S + I / k is conserved, so k also moves the equilibrium through the initial values."""
    equations = {"S": "(g * I - b * S * I) / k", "I": "b * S * I - g * I"}
    model = epidemic(equations, {"S": 5, "I": 1}, {"I": "b * S * I"}, b=1, g=2, k=1.5)
    names, values = ["b", "g", "k", "S", "I"], np.array([1, 2, 1.5, 5, 1])
    moved = values + 1e-5 * np.vstack([np.eye(5), -np.eye(5)])
    up, down = equilibrium(model, dict(zip(names, moved.T, strict=True)))["I"].values.reshape(2, 5)
    assert gradient(model, "endemic(I)")[names].values[0] == approx((up - down) / 2e-5, rel=1e-7)


def test_a_choice_of_two_ends_and_a_rate_that_would_remove_the_line():
    """The young end up in S or V, and R0 = b (S + Y s / (s + v))."""
    equations = {"Y": "-(s + v) * Y", "S": "s * Y - b * S * I + w * V", "V": "v * Y - w * V", "I": "b * S * I - I"}
    model = epidemic(equations, {"Y": 8, "S": 1, "V": 0, "I": 0}, {"I": "b * S * I"}, b=0.5, s=3, v=1, w=0)
    with pytest.warns(ResultWarning, match="derivative"):
        slopes = gradient(model, "R0").iloc[0]
    np.testing.assert_allclose(slopes[["b", "s", "v", "w", "Y"]], [7, 0.25, -0.75, np.nan, 0.375], rtol=1e-10)


def chain(count):
    return Model(
        dimensions={"p": count},
        parameters={"b[p]": 0.2, "down": 0.5, "up": 0.01},
        states={"S[p]": 0.9, "I[p]": 0.1},
        definitions={"new[p]": "b[p] * S[p] * (I[p] + down * I[p - 1] + up * I[p + 1])"},
        equations={"S": "0.1 * I - new", "I": "new - 0.1 * I"},
        infection={"compartments": ["I"], "new": {"I": "new"}},
    )


@pytest.mark.parametrize("count", [25, 90])
def test_a_lopsided_chain_has_the_eigenvalues_of_a_toeplitz_matrix(count):
    up, model = np.array([0, 1e-4, 0.01]), chain(count)
    roots = 2 + 4 * np.sqrt(0.5 * up)[:, None] * np.cos(np.pi * np.arange(1, count + 1) / (count + 1))
    assert r0(model, {"up": up}) == approx(roots[:, 0], rel=1e-8)
    assert eigenvalues(model, {"up": up}, "disease-free")[:, :count] == approx(0.1 * (roots - 1), rel=1e-8)


def test_a_hot_spot_that_feeds_a_long_line_of_sinks():
    values = {"b": [0.3] + [0.02] * 24, "down": 0.1, "up": 0.1}
    found, solved = (equilibrium(chain(25), values, kind).values for kind in ("endemic", "steady-state"))
    np.testing.assert_allclose(found, solved, rtol=1e-6, atol=1e-15)
