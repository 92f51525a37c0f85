"""Periodic R0, cycles, maps and campaigns, against closed forms, SciPy and the reference."""

import numpy as np
import pytest
from helpers import by_scipy, contents, epidemic, one_state, reference, write
from scipy.integrate import quad
from scipy.optimize import brentq

from odesweep import InputError, Model, ResultWarning, cycle, load_model, r0, run_study, sensitivity, simulate
from odesweep.kernels.periodic import reproduction
from odesweep.kernels.solve.method_router import Kernel
from odesweep.studies.commands.loading import load_study

SEASONAL, FACTS = load_model("malaria-seasonal"), reference()["malaria-seasonal"]


def sis(contact="beta * (1 + swing * cos(2 * pi * t / 365))", **changes):
    new, values = f"{contact} * S * I / (S + I)", {"beta": 0.03, "gamma": 0.02, "swing": 0.8} | changes
    return epidemic({"S": f"gamma * I - {new}", "I": f"{new} - gamma * I"}, {"S": 990, "I": 10}, {"I": new}, **values)


def measles():
    """Aron and Schwartz's SEIR, in years, which period-doubles as the swing grows."""
    new = "1800 * (1 + swing * cos(2 * pi * t)) * S * I"
    equations = {"S": f"0.02 * (1 - S) - {new}", "E": f"{new} - 35.86 * E", "I": "35.84 * E - 100.02 * I"}
    return epidemic(equations, {"S": 0.056, "E": 5e-4, "I": 2e-4}, {"E": new}, ["E", "I"], swing=0.0)


@pytest.mark.parametrize("one_vector", [10, 0])
def test_periodic_r0_matches_the_reference(one_vector, monkeypatch):
    monkeypatch.setattr(reproduction, "WITH_ONE_VECTOR", one_vector)
    expected = [FACTS[f"R0 periodic{tail}"] for tail in ("", ", T_amplitude=0 eta=0", ", T_amplitude=8 eta=0.9")]
    draws = {"T_amplitude": [4, 0, 8], "eta": [0.5, 0, 0.9]}
    np.testing.assert_allclose(r0(SEASONAL, draws, period=365), expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(r0(SEASONAL, draws, period=365, averaged=True)[1], expected[1], rtol=1e-7)


def test_unforced_it_is_the_next_generation_value():
    for model in map(load_model, ("malaria-vertical", "sir")):
        np.testing.assert_allclose(r0(model, period=30), r0(model), rtol=1e-6)


def test_seasonal_sis_has_the_mean_of_beta_over_gamma():
    beta = np.array([0, 1e-4, 0.03, 5])
    np.testing.assert_allclose(r0(sis(), {"beta": beta}, period=365), beta / 0.02, rtol=1e-6)
    terms = sis("beta * where(mod(t, 365) < open, 2, 0.5)", open=100)
    np.testing.assert_allclose(r0(terms, period=365), 1.5 * (200 + 132.5) / 365, rtol=1e-6)
    table = sensitivity(terms, "R0", period=365)
    np.testing.assert_allclose(table[["beta", "gamma", "open", "S"]], [[1, -1, 150 / 332.5, 0]], atol=1e-5)


def test_two_strains_and_a_series():
    series = {"times": [0, 3], "values": [1, 3], "period": 4, "interpolation": "step"}
    new = {"I": "a * c * I", "J": "b * J"}
    model = Model(
        parameters={"a": 1, "b": 1},
        inputs={"c": series},
        states={"I": 1, "J": 1},
        equations={name: f"{text} - {name}" for name, text in new.items()},
        infection={"compartments": list(new), "new": new},
    )
    np.testing.assert_allclose(r0(model, {"b": [1, 1.49, 1.5, 2]}, period=8), [1.5, 1.5, 1.5, 2], rtol=1e-6)
    with pytest.raises(InputError, match="does not repeat every 6"):
        r0(model, period=6)


def test_a_slow_forced_population_against_scipy():
    new = "b * (1 + 0.9 * sin(2 * pi * t)) * S * I"
    equations = {"S": f"0.05 * S * (1 - S * (1 + 0.9 * cos(2 * pi * t))) - {new}", "I": f"{new} - 3 * I"}
    model = epidemic(equations, {"S": 0.3, "I": 0}, {"I": new}, b=4)

    def year(start):
        return by_scipy(model, 1, {"S": start}).sol

    course = year(brentq(lambda s: year(s)(1)[0] - s, 0.5, 2, xtol=1e-13))
    expected = quad(lambda t: 4 * (1 + 0.9 * np.sin(2 * np.pi * t)) * course(t)[0], 0, 1)[0] / 3
    np.testing.assert_allclose(r0(model, period=1), expected, rtol=1e-6)
    assert abs(r0(model, period=1, averaged=True) / expected - 1) > 1e-3


def test_forcing_that_does_not_repeat_or_goes_negative_gives_no_number():
    with pytest.raises(InputError, match="does not repeat every 360"):
        r0(SEASONAL, period=360)
    for contact in "beta * (1 + 1e-7 * t)", "beta * (1 + (100 < t < 101))":
        with pytest.warns(ResultWarning, match="does not repeat"):
            assert np.isnan(r0(sis(contact), {"beta": [0.03]}, period=365)).all()
    with pytest.warns(ResultWarning, match="1 of 2.*conditions"):
        assert np.isnan(r0(sis(), {"swing": [1, 1.5]}, period=365)[1])


def test_the_cycle_of_a_linear_filter():
    k, w = np.array([1e-4, 0.01, 0.1]), 2 * np.pi / 365
    model = Model(
        parameters={"k": 1},
        states={"x": 4.9},
        definitions={"T": "5 + cos(2 * pi * (t - 330) / 365)"},
        equations={"x": "k * (T - x)"},
    )
    table, swing, lag = cycle(model, "x", {"k": k}, period=365), k / np.hypot(k, w), np.arctan(w / k) / w
    expected = {
        "periods": 1,
        "mean": 5,
        "burden": 5 * 365,
        "peak": 5 + swing,
        "trough": 5 - swing,
        "lag": lag,
        "peak_day": (330 + lag) % 365,
    }
    for key, values in expected.items():
        np.testing.assert_allclose(table[key], values, rtol=1e-6, err_msg=key)
    np.testing.assert_allclose(table["multiplier"], np.exp(-365 * k), atol=1e-7)


def test_period_doubling_and_chaos_are_told_apart():
    swing = np.array([0.05, 0.2, 0.262, 0.28])
    with pytest.warns(ResultWarning, match="1 of 4.*no cycle"):
        table = cycle(measles(), "I", {"swing": swing}, period=1)
    late = simulate(measles(), {"swing": swing}, np.linspace(992, 1000, 8001), rtol=1e-10, atol=1e-20)["I"]
    yearly = late[:, ::1000]
    lengths = [next((k for k in range(1, 9) if np.allclose(row[k:], row[:-k], 1e-4, 0)), 0) for row in yearly]
    assert list(table["periods"]) == lengths == [1, 2, 4, 0]
    np.testing.assert_allclose(table[["peak", "trough"]][:3], np.c_[late.max(1), late.min(1)][:3], rtol=1e-3)
    np.testing.assert_allclose(table["mean"][:3], late[:3, 1:].mean(1), rtol=1e-5)
    assert (table["multiplier"][:3] < 1).all() and table.iloc[3, 2:].isna().all()


def test_the_multiplier_in_a_closed_population_and_where_infection_dies_out():
    table = cycle(sis(), "I", {"beta": [0.021, 0.019]}, period=365)
    np.testing.assert_allclose(table["multiplier"], np.exp(-0.365), rtol=1e-5)
    assert table["mean"][0] > 40 and table["peak"][1] < 1e-6 and np.isnan(table["peak_day"][1])


def test_outputs_on_the_cycle_and_their_sensitivity(tmp_path, no_figures):
    model = one_state("k * (level + cos(2 * pi * t) - x)", 40, k=1.0, level=2.0)
    study = {
        "model": model,
        "period": 1,
        "time": {"end": 1, "every": 0.25, "cycle": True},
        "vary": {"k": {"spread": 0.5}},
    }
    study |= {"design": {"draws": 9}, "outputs": {"top": "peak(x)"}, "keep": {"trajectories": ["x"]}, "sensitivity": {}}
    indices = run_study(study, tmp_path)["sensitivity"]["index"]
    parameters, outputs, kept, *_ = contents(tmp_path)
    np.testing.assert_allclose(outputs["top"], 2 + parameters["k"] / np.hypot(parameters["k"], 2 * np.pi), rtol=1e-6)
    np.testing.assert_allclose(kept["x"][:, 0], kept["x"][:, -1], rtol=1e-6)
    swing = 1 / np.hypot(1, 2 * np.pi)
    np.testing.assert_allclose(indices, np.array([swing - swing**3, 2]) / (2 + swing), atol=1e-5)


def test_a_longer_cycle_needs_a_longer_span(tmp_path):
    study = {"model": measles(), "period": 1, "vary": {"swing": {"uniform": [0.05, 0.2]}}, "outputs": {"a": "mean(I)"}}
    study["design"] = {"method": "grid", "points": 2}
    for end, expected in (1, [0, 13]), (2, [0, 0]):
        assert list(contents(write(tmp_path / str(end), study | {"time": {"end": end, "cycle": True}}))[-1]) == expected


def test_a_grid_and_its_map(tmp_path, no_figures):
    vary = {"beta": {"uniform": [0.01, 0.04]}, "gamma": {"loguniform": [0.003, 0.3]}}
    study = {"model": sis(), "period": 365, "vary": vary, "outputs": {"R0": "R0"}, "map": {}}
    table = run_study(study | {"design": {"method": "grid", "points": {"beta": 4, "gamma": 3}}}, tmp_path)["map"]
    np.testing.assert_allclose(
        table[["beta", "gamma"]], [(b, g) for b in (0.01, 0.02, 0.03, 0.04) for g in (0.003, 0.03, 0.3)]
    )
    np.testing.assert_allclose(table["R0"], table["beta"] / table["gamma"], rtol=1e-6)
    assert load_study(tmp_path).draws == 12 and load_study(tmp_path, draws=30).draws == 25


@pytest.mark.parametrize("aim", ["R0", "x"])
def test_the_best_campaign_is_centred_on_the_peak(aim, tmp_path, no_figures):
    contact = "(1 - u) * (1 + 0.5 * cos(2 * pi * (t - day) / 365))"
    model = sis(f"0.04 * {contact}", u=0, day=20) if aim == "R0" else one_state(f"0.1 * ({contact} - x)", u=0, day=20)
    study = {"model": model, "period": 365, "vary": {"day": {"uniform": [10, 50]}}, "design": {"draws": 8}}
    tables = run_study(study | {"campaign": {"set": {"u": 0.8}, "length": 60, "minimize": aim, "starts": 7}}, tmp_path)
    summary, draws = tables["campaign"].set_index("quantity"), tables["campaign-draws"]
    np.testing.assert_allclose(draws["best_start"], (contents(tmp_path)[0]["day"] - 30) % 365, atol=0.2)
    averted = 0.8 * (60 / 365 + 0.5 * np.sin(np.pi * 60 / 365) / np.pi)
    np.testing.assert_allclose(summary["baseline"][["best_start", "share_averted"]], [355, averted], rtol=1e-4)
    assert summary.loc["best_start", "q025"] > 340 and summary.loc["best_start", "q975"] < 25


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": None, "cycle": {}}, "needs the period"),
        ({"period": None, "outputs": {"a": "R0_averaged"}}, "needs the period"),
        ({"period": 12, "r0": {}}, "does not repeat every 12"),
        ({"time": {"end": 400, "cycle": True}, "outputs": {"a": "mean(I)"}}, "end = 365"),
        ({"cycle": {"forcing": "I"}}, "not a forcing"),
        ({"map": {}}, "grid of two"),
        ({"design": {"points": 3}, "r0": {}}, "belongs to"),
        ({"design": {"method": "grid", "points": {"bta": 3}}, "r0": {}}, "Did you mean 'beta'"),
        ({"design": {"method": "grid", "points": 1}, "r0": {}}, "fewer than 2"),
        ({"design": {"method": "grid", "points": 10**10}, "r0": {}}, "limit"),
        ({"campaign": {"set": {"beta": 0}, "length": 365}}, "whole period"),
        ({"campaign": {"set": {"S": 0}, "length": 5}}, "not a parameter"),
    ],
)
def test_bad_sections_are_refused_before_computing(changes, message, no_compiling):
    study = {"model": sis(), "period": 365, "vary": {"beta": {"spread": 0.1}}} | changes
    with pytest.raises(InputError, match=message):
        load_study({key: value for key, value in study.items() if value is not None})


def test_changes_that_die_away_do_not_stall_the_search_for_a_cycle(monkeypatch):
    solve, steps = Kernel.solve, []
    monkeypatch.setattr(Kernel, "solve", lambda *args: (steps.append((solved := solve(*args)).steps.max()), solved)[1])
    plan = load_study("malaria-seasonal-year")
    assert (cycle(SEASONAL, "I_h", plan.sampler.sample(range(8)), period=365)["periods"] == 1).all()
    assert max(steps) < 10_000


def test_periodic_r0_is_found_and_within_its_tolerance_across_climates():
    plan = load_study("malaria-seasonal-climate")
    draws = plan.sampler.sample(range(plan.draws))
    np.testing.assert_allclose(r0(SEASONAL, draws, 365), r0(SEASONAL, draws, 365, rtol=1e-9), rtol=1e-6)


def test_a_narrow_smooth_season_counts_in_full():
    model = sis("beta * (0.5 + 50 * exp(-((mod(t, 365) - day) / 1.5)^2))", day=100)
    expected = 1.5 * (0.5 + 50 * 1.5 * np.sqrt(np.pi) / 365)
    np.testing.assert_allclose(r0(model, {"day": np.linspace(100, 120, 40)}, 365), expected, rtol=1e-6)
