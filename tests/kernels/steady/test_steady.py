"""R0, equilibria and thresholds against closed forms and the reference."""

import numpy as np
import pytest
from helpers import epidemic, reference, saturated_treatment
from hypothesis import given, settings
from hypothesis import strategies as st

from odesweep import (
    InputError,
    ResultWarning,
    eigenvalues,
    equilibrium,
    gradient,
    load_model,
    r0,
    sensitivity,
    simulate,
    threshold,
)
from odesweep.engine.compute.infection import infection_of
from odesweep.engine.reading.document import Place
from odesweep.kernels.steady.field import Field
from odesweep.kernels.steady.r0_formula import r0_formula

REFERENCE = reference()
WITH_R0 = [name for name, facts in REFERENCE.items() if "R0" in facts]


def seirs(**changes):
    equations = {
        "S": "mu * N + omega * R - new - mu * S",
        "E": "new - (sigma + mu) * E",
        "I": "sigma * E - (gamma + mu) * I",
        "R": "gamma * I - (omega + mu) * R",
        "cases": "new",
    }
    values = {"beta": 0.5, "sigma": 0.2, "gamma": 0.1, "omega": 0.01, "mu": 1e-4} | changes
    definitions = {"new": "beta * S * I / N", "N": "S + E + I + R"}
    states = {"S": 7e6, "E": 0, "I": 1, "R": 3e6 - 1, "cases": 0}
    return epidemic(equations, states, {"E": "new"}, ["E", "I"], definitions, **values)


def row(table, expected):
    return table[list(expected)].iloc[0], list(expected.values())


@pytest.mark.parametrize("name", WITH_R0)
def test_r0_and_its_indices_match_the_reference(name):
    model, facts = load_model(name), REFERENCE[name]
    np.testing.assert_allclose(r0(model), facts["R0"], rtol=1e-8)
    np.testing.assert_allclose(*row(sensitivity(model, "R0"), facts["indices of R0"]), atol=1e-7)
    np.testing.assert_allclose(*row(equilibrium(model, kind="disease-free"), facts["disease-free"]), 1e-9, 1e-50)


@pytest.mark.parametrize("name", [*WITH_R0, "malaria-imported"])
def test_endemic_equilibria_match_the_reference(name):
    model, facts = load_model(name), REFERENCE[name]
    np.testing.assert_allclose(*row(equilibrium(model), facts["endemic"]), rtol=1e-8)
    np.testing.assert_allclose(eigenvalues(model)[0, 0].real, facts["largest real part there"], rtol=1e-8)


def test_table_2_of_butt_et_al_as_corrected():
    model, facts = load_model("malaria-asymptomatic"), REFERENCE["malaria-asymptomatic"]
    table = sensitivity(model, "R0_printed")
    np.testing.assert_allclose(*row(table, facts["indices of R0_printed"]), atol=1e-9)
    np.testing.assert_allclose(*row(table, {"theta": -0.8427, "delta_h": -0.0892}), atol=5e-5)
    np.testing.assert_allclose(r0(model, {"sigma": 0.42, "c": 0.5}), facts["R0, sigma=0.42 c=0.5"], rtol=1e-9)


def test_a_forced_model_has_r0_only_without_its_forcing():
    model, still = load_model("malaria-seasonal"), {"T_amplitude": 0, "eta": 0}
    with pytest.raises(InputError, match="depends on time, through T"):
        r0(model)
    expected = REFERENCE["malaria-seasonal"]["R0 next-generation, T_amplitude=0 eta=0"]
    np.testing.assert_allclose(r0(model, still), expected, rtol=1e-9)
    up, down = r0(model, still | {"T_mean": [25.001, 24.999]})
    np.testing.assert_allclose(sensitivity(model, "R0", still)["T_mean"], (up - down) / 0.002 * 25 / expected, 1e-5)


def test_a_closed_population_keeps_its_total():
    sir = load_model("sir")
    np.testing.assert_allclose(r0(sir, {"beta": [0.3, 0.05], "I": [1, 400], "R": 200}), [3, 0.5], rtol=1e-14)
    np.testing.assert_array_equal(equilibrium(sir, kind="disease-free"), [[1000, 0, 0]])
    np.testing.assert_allclose(sensitivity(sir, "R0"), [[1, -1, 0, 0.999, 0, 0]], atol=1e-9)
    with pytest.warns(ResultWarning, match="no endemic equilibrium"):
        assert equilibrium(sir).isna().all(axis=None)


def test_people_return_to_the_susceptible_and_pathogens_do_not():
    equations = {"S": "-beta * S * B", "I": "beta * S * B - (gamma + alpha) * I", "B": "xi * I - delta * B"}
    values = {"beta": 1e-3, "gamma": 0.2, "alpha": 0.05, "xi": 0.1, "delta": 0.3}
    cholera = epidemic(equations, {"S": 990, "I": 10, "B": 5000}, {"I": "beta * S * B"}, ["I", "B"], **values)
    np.testing.assert_allclose(r0(cholera), 1e-3 * 1000 * 0.1 / (0.25 * 0.3), rtol=1e-13)


@settings(max_examples=40)
@given(st.lists(st.floats(-1, 1), min_size=5, max_size=5), st.sampled_from(["omega", "mu", "neither"]))
def test_seirs_against_its_closed_form(logs, absent):
    spans = {"beta": (1, 1.5), "sigma": (0.2, 1), "gamma": (0.1, 1), "omega": (1e-3, 2), "mu": (1e-4, 1)}
    values = {
        name: 0 if name == absent else centre * 10 ** (x * reach)
        for (name, (centre, reach)), x in zip(spans.items(), logs, strict=True)
    }
    beta, sigma, gamma, omega, mu = values.values()
    expected = beta * sigma / ((sigma + mu) * (gamma + mu))
    np.testing.assert_allclose(r0(_SEIRS, values), expected, rtol=1e-12)
    if expected > 1:
        shares = np.array([(gamma + mu) / sigma, 1, gamma / (omega + mu)])
        exact = [1e7 / expected, *(1e7 * (1 - 1 / expected) * shares / shares.sum()), np.inf]
        np.testing.assert_allclose(equilibrium(_SEIRS, values).iloc[0], exact, rtol=1e-7)
        assert np.count_nonzero(eigenvalues(_SEIRS, values) == 0) == 1
    else:
        with pytest.warns(ResultWarning, match="no endemic"):
            assert equilibrium(_SEIRS, values).isna().all(axis=None)


_SEIRS = seirs()


def test_the_endemic_equilibrium_appears_exactly_at_r0_of_1():
    excess = np.array([-1e-3, -1e-7, 1e-7, 1e-3])
    with pytest.warns(ResultWarning, match="2 of 4"):
        table = equilibrium(saturated_treatment(tau=0), {"beta": 0.1 * (1 + excess)})
    np.testing.assert_allclose(table["I"], np.where(excess > 0, 1000 * excess / (1 + excess), np.nan), rtol=1e-4)


def test_every_draw_of_a_wide_design_is_a_stable_root_exactly_where_r0_is_above_1():
    model, random = load_model("malaria-treatment"), np.random.default_rng(0)
    draws = {name: value * 10 ** random.uniform(-1, 1, 3000) for name, value in model.parameters.items()}
    above = r0(model, draws) > 1
    with pytest.warns(ResultWarning, match="no endemic"):
        table = equilibrium(model, draws)
    found = table.notna().all(axis=1)
    assert found[above].all() and 0.2 < above.mean() < 0.8 and (table[found] > 0).all(axis=None)
    there = {name: column[found] for name, column in (draws | dict(table.items())).items()}
    np.testing.assert_allclose(simulate(model, there, [10], atol=1e-14)["I_h"][:, 0], table["I_h"][found], rtol=1e-5)
    np.testing.assert_array_equal(
        equilibrium(model, {name: each[above][:1] for name, each in draws.items()}), table[above][:1]
    )


def test_infected_immigrants_leave_no_r0():
    with pytest.warns(ResultWarning, match="no disease-free equilibrium"):
        assert np.isnan(r0(load_model("malaria-imported"))).all()
    with pytest.warns(ResultWarning, match="1 of 2 draws"):
        values = r0(load_model("malaria-vaccination"), {"G": [0, 10]})
    np.testing.assert_allclose(values, [REFERENCE["malaria-vaccination"]["R0"], np.nan], rtol=1e-7)


def test_a_contact_matrix_with_complex_eigenvalues():
    contacts, groups = np.array([[0.1, 2, 0], [0, 0.3, 1], [3, 0, 0.2]]), range(3)
    new = {f"I{i}": f"S{i} * ({' + '.join(f'{contacts[i, j]} * b * I{j}' for j in groups)})" for i in groups}
    equations = {f"S{i}": f"-({new[f'I{i}']})" for i in groups} | {
        name: f"{text} - g * {name}" for name, text in new.items()
    }
    model = epidemic(equations, {f"S{i}": i + 0.9 for i in groups} | dict.fromkeys(new, 0.1), new, b=0.5, g=0.25)
    values = np.linalg.eigvals(np.arange(1, 4)[:, None] * contacts * 2)
    assert abs(values.imag).max() > 1
    np.testing.assert_allclose(r0(model), abs(values).max(), rtol=1e-13)
    np.testing.assert_allclose(sensitivity(model, "R0")[["b", "g"]], [[1, -1]], atol=1e-10)


@pytest.mark.parametrize(
    ("rate", "new"),
    [
        ("b * S * I + g * I", "b * S * I"),
        ("-b * S * I - g * I", "-b * S * I"),
        ("b * S * I^0.9 - g * I", "b * S * I^0.9"),
    ],
    ids=["never leaves", "negative", "infinite"],
)
def test_broken_conditions_give_no_number(rate, new):
    with pytest.warns(ResultWarning, match="conditions of the next-generation method"):
        assert np.isnan(r0(epidemic({"S": "1 - S", "I": rate}, {"S": 1, "I": 0.1}, {"I": new}, b=2, g=1))).all()


def test_corners_at_no_infection_are_taken_from_above():
    rate = "b * S * max(I, 0) - where(I > 0, g * I, 0) - min(g * I, 5)"
    np.testing.assert_allclose(
        r0(epidemic({"S": "1 - S", "I": rate}, {"S": 1, "I": 0.1}, {"I": "b * S * max(I, 0)"}, b=3, g=1)), 1.5
    )


def test_new_infections_that_differ_from_the_equation_are_noticed():
    model = epidemic({"S": "1 - S", "I": "b * S * I - g * I"}, {"S": 1, "I": 0.1}, {"I": "b * S * I / 2"}, b=1, g=1)
    with pytest.warns(ResultWarning, match="still has an infection term"):
        r0(model)


def test_a_logistic_population_settles_at_its_capacity():
    equations = {"S": "r * S * (1 - S / K) - b * S * I", "I": "b * S * I - g * I"}
    model = epidemic(equations, {"S": 1, "I": 0.1}, {"I": "b * S * I"}, r=0.7, K=1e6, b=1e-6, g=0.5)
    np.testing.assert_allclose(r0(model), 2, rtol=1e-12)
    np.testing.assert_allclose(equilibrium(model), [[5e5, 3.5e5]], rtol=1e-10)
    with pytest.warns(ResultWarning, match="no disease-free"):
        r0(epidemic(equations | {"S": "r * S - b * S * I"}, {"S": 1, "I": 0.1}, {"I": "b * S * I"}, r=0.7, b=1, g=0.5))


def test_indices_of_equilibria():
    model = load_model("malaria-asymptomatic")
    table = sensitivity(model, "endemic(I_h / N_h) + disease_free(S_h) / R0")
    for name, value in model.parameters.items():
        both = {name: value * np.array([1 + 1e-5, 1 - 1e-5])}
        y = equilibrium(model, both)
        out = y["I_h"] / y.iloc[:, :5].sum(axis=1) + equilibrium(model, both, "disease-free")["S_h"] / r0(model, both)
        np.testing.assert_allclose(table[name], (out[0] - out[1]) / 2e-5 / out.mean(), atol=1e-8)
    closed = gradient(saturated_treatment(tau=0), "endemic(I)")
    np.testing.assert_allclose(closed[["beta", "gamma", "N", "I"]], [[400, -2000, 0.8, 0]], rtol=1e-6, atol=1e-4)


def test_r0_inside_a_solved_output():
    sir = load_model("sir")
    both = [gradient(sir, text, end=50).iloc[0, :3] for text in ("integral(I * R0)", "integral(I) * beta / gamma")]
    np.testing.assert_allclose(*both, rtol=1e-5)


def test_centre_manifold_coefficients_of_a_known_backward_bifurcation():
    alpha = np.array([0.02, 0.001, 0.7 / 600])
    table = threshold(saturated_treatment(), "beta", {"alpha": alpha})
    np.testing.assert_allclose(table[["value", "b"]], [[0.7, 1]] * 3, rtol=1e-9)
    np.testing.assert_allclose(table["a"], 2 * (0.6 * alpha - 0.7 / 1000), rtol=1e-7, atol=1e-15)
    assert list(table["bifurcation"]) == ["backward", "forward", "degenerate"]


def test_below_the_threshold_the_stable_endemic_equilibrium_is_found_down_to_the_fold():
    beta = np.linspace(0.2, 0.8, 601)
    roots = [np.roots([-b * 0.02 / 1000, (b - 0.1) * 0.02 - b / 1000, b - 0.7]) for b in beta]
    with pytest.warns(ResultWarning, match="no endemic"):
        table = equilibrium(saturated_treatment(), {"beta": beta})
    np.testing.assert_allclose(table["I"], [np.nan if each.imag.any() else each.max() for each in roots], rtol=1e-7)


def test_thresholds_of_controls_and_of_parameters_that_lower_r0():
    model, base = load_model("malaria-vertical"), REFERENCE["malaria-vertical"]["R0"]
    np.testing.assert_allclose(threshold(model, "u1")["value"], 1 - 1 / base, rtol=1e-8)
    np.testing.assert_allclose(threshold(model, "beta_h")["value"], 0.7 / base**2, rtol=1e-8)
    table = threshold(model, "mu_v")
    assert table["b"][0] < 0
    np.testing.assert_allclose(r0(model, {"mu_v": table["value"]}), 1, rtol=1e-12)
    with pytest.warns(ResultWarning, match="no value of w"):
        assert threshold(model, "w")["value"].isna().all()
    table = threshold(load_model("sir"), "beta")
    assert table["value"][0] == pytest.approx(0.1) and table["bifurcation"][0] == "degenerate"


def test_a_predicts_the_endemic_branch_beside_the_threshold():
    model = load_model("malaria-vaccination")
    value, a, b, kind = threshold(model, "b").iloc[0]
    y = equilibrium(model, {"b": value * (1 + 1e-5)}).iloc[0]
    assert kind == "forward"
    np.testing.assert_allclose(y["I"] + y["J"], -2 * b * value * 1e-5 / a, rtol=1e-3)


@pytest.mark.parametrize("name", [*WITH_R0, "sir"])
def test_the_formula_for_r0_agrees_with_the_general_way(name):
    system, random = load_model(name).system, np.random.default_rng(1)
    factors = 10 ** random.uniform(-1, 1, (len(system.file.parameters), 500)) * random.choice(
        [1, 0, -1], (len(system.file.parameters), 500), p=[0.96, 0.02, 0.02]
    )
    values = system.defaults | {
        key: system.defaults[key] * row for key, row in zip(system.file.parameters, factors, strict=True)
    }
    infection = infection_of(system, (), {}, Place("test"))
    with np.errstate(all="ignore"):
        general = infection.generation.solve(infection.point(values), 500)
        quick = Field([r0_formula(infection.generation)]).values(infection.point(values), 500)[0]
    used = np.isfinite(quick)
    assert used.mean() > 0.4 and (general.status != 0).any()
    np.testing.assert_allclose(quick[used], general.r0[used], rtol=1e-11)


@pytest.mark.parametrize("counted", ["k * E", "0.3 * k * E", "g * I", "b * S * I / 1000"])
@pytest.mark.parametrize("waning", ["w * R", "0"])
def test_a_count_of_cases_is_not_people(counted, waning):
    new = "b * S * I / 1000"
    equations = {"S": f"{waning} - {new}", "E": f"{new} - k * E", "I": "k * E - g * I", "R": f"g * I - {waning}"}
    states = {"S": 850, "E": 0, "I": 100, "R": 50, "C": "I"}
    model = epidemic(equations | {"C": counted}, states, {"E": new}, ["E", "I"], b=0.3, g=0.1, k=0.2, w=0.01)
    np.testing.assert_allclose(r0(model), 3, rtol=1e-12)


def test_a_count_of_recoveries_in_sis_is_not_people():
    equations = {"S": "g * I - b * S * I", "I": "b * S * I - g * I", "C": "g * I"}
    model = epidemic(equations, {"S": 0.9, "I": 0.1, "C": 0.5}, {"I": "b * S * I"}, b=0.3, g=0.1)
    np.testing.assert_allclose(equilibrium(model), [[1 / 3, 2 / 3, np.inf]], rtol=1e-9)


def test_reinfection_is_not_taken_for_a_misplaced_term():
    equations = {"S": "mu - f * S - mu * S", "E": "f * S - p * f * E - (k + mu) * E", "I": "p * f * E + k * E - g * I"}
    values = {"b": 5, "p": 0.4, "k": 0.01, "mu": 0.02, "g": 1}
    parts = {"S": 1, "E": 0.1, "I": 0.1}, {"E": "f * S"}, ["E", "I"], {"f": "b * I / (S + E + I)"}
    np.testing.assert_allclose(r0(epidemic(equations, *parts, **values)), 5 / 3)
    with pytest.warns(ResultWarning, match="still has an infection term"):
        r0(_half_declared())


def _half_declared():
    rate = "b * S * I / (S + I)"
    return epidemic(
        {"S": f"1 - S - {rate}", "I": f"{rate} - g * I"}, {"S": 1, "I": 0.1}, {"I": f"{rate} / 2"}, b=1, g=1
    )


def test_derivatives_of_r0_at_a_rate_of_zero_and_at_an_exponent_of_one():
    equations = {"S": "w * V - v * S - b * S * I", "V": "v * S - w * V", "I": "b * S * I - g * I"}
    model = epidemic(equations, {"S": 0.99, "V": 0, "I": 0.01}, {"I": "b * S * I"}, b=0.3, g=0.1, v=0, w=0.01)
    np.testing.assert_allclose(gradient(model, "R0")["v"], -300, rtol=1e-5)
    power = epidemic({"S": "1 - S", "I": "b * S * I^p - I"}, {"S": 1, "I": 0.1}, {"I": "b * S * I^p"}, b=2, p=1)
    with pytest.warns(ResultWarning, match="derivative"):
        np.testing.assert_allclose(gradient(power, "R0")[["b", "p"]], [[1, np.nan]])
