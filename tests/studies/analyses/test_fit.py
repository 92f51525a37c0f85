"""Fitting against regression formulas, SciPy, a plain Kalman filter, published figures and simulated data."""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import one_state
from scipy import optimize, stats

import odesweep.studies.analyses.fit
from odesweep import InputError, Model, ResultWarning, run_study, simulate
from odesweep.engine.model.files import entries
from odesweep.engine.reading.document import read_document
from odesweep.studies.analyses.fit.ekf import ExtendedFilter
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.least_squares import LeastSquares
from odesweep.studies.analyses.fit.results import Origins
from odesweep.studies.commands.loading import load_study

LINE = one_state("b", 0, b=0.5)
SIR = Model(
    parameters={"beta": 0.5, "gamma": 0.2},
    states={"S": 9990, "I": 10, "C": 0},
    definitions={"new": "beta * S * I / 10000"},
    equations={"S": "-new", "I": "new - gamma * I", "C": "new"},
)
DAYS = np.arange(2.0, 50, 2)


def study(model, data, observe, parameters, **more):
    fit = {"data": data, "observe": observe, "parameters": parameters, "starts": 8, "draws": 0, "origins": 0}
    return {"model": model, "fit": fit | more}


def fitting(*arguments, **more):
    plan = load_study(study(*arguments, **more))
    return Fitting(plan, plan.file.fit)


def line_data(seed=0):
    random = np.random.default_rng(seed)
    t = np.sort(random.uniform(0, 10, 20))
    return {"t": t, "y": 2 + 0.7 * t + random.normal(0, 0.5, 20), "w": random.uniform(0.5, 2, 20)}


def test_a_line_has_the_intervals_of_weighted_regression(tmp_path):
    data, bounds = line_data(), {"x": [-10, 10], "b": [0.01, 5]}
    data["y"][4] = np.nan
    observe = {"y": {"value": "x", "weight_column": "w"}}
    tables = run_study(study(LINE, pd.DataFrame(data)[::-1], observe, bounds, draws=2000, forecast=1), tmp_path)
    t, y, w = (np.delete(data[key], 4) for key in "tyw")
    (slope, intercept), covariance = np.polyfit(t, y, 1, w=np.sqrt(w), cov=True)
    errors, table = np.sqrt(np.diag(covariance))[::-1], tables["fit"]
    np.testing.assert_allclose(table["estimate"], [intercept, slope], rtol=1e-5)
    for end in table["high"] - table["estimate"], table["estimate"] - table["low"]:
        np.testing.assert_allclose(end, stats.t.ppf(0.975, 17) * errors, rtol=3e-3)
    np.testing.assert_allclose(tables["fit-draws"].std(), errors, rtol=0.06)
    assert table["identified"].all() and (tmp_path / "fit-profiles.png").exists()
    after = {"model": LINE, "outputs": {"z": "b"}, "design": {"method": "table", "file": tmp_path / "fit-draws.csv"}}
    assert load_study(after).draws == 2000


def test_a_product_of_parameters_is_not_identified(tmp_path, no_figures):
    t = np.linspace(0, 4, 15)
    data = {"t": t, "y": 5 * np.exp(-0.6 * t) + np.random.default_rng(1).normal(0, 0.05, 15)}
    bounds = {"a": [0.1, 2], "b": [0.1, 10], "x": [1, 10]}
    with pytest.warns(ResultWarning, match="do not identify a, b"):
        table = run_study(study(one_state("-a * b * x", a=1, b=1), data, {"y": "x"}, bounds), tmp_path)["fit"]
    assert list(table["verdict"]) == ["not identified", "not identified", "identified"]
    assert table["low"][1] == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("likelihood", ["poisson", "negative_binomial"])
def test_counts_of_incidence_have_scipys_maximum_likelihood(likelihood, tmp_path, no_figures):
    def means(beta, gamma):
        return np.diff(simulate(SIR, {"beta": beta, "gamma": gamma}, [0, *DAYS], rtol=1e-11)["C"][0])

    random, true = np.random.default_rng(2), means(0.45, 0.15)
    y = random.poisson(true if likelihood == "poisson" else random.gamma(8, true / 8))

    def cost(logs):
        mean, k = means(*np.exp(logs[:2])), np.exp(logs[2])
        return -(
            stats.poisson.logpmf(y, mean) if likelihood == "poisson" else stats.nbinom.logpmf(y, k, k / (k + mean))
        ).sum()

    theirs = optimize.minimize(
        cost, np.log([0.45, 0.15, 8]), method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
    )
    observe, bounds = {"y": {"value": "new", "incidence": True}}, {"beta": [0.05, 3], "gamma": [0.01, 1]}
    tables = run_study(study(SIR, {"day": DAYS, "y": y}, observe, bounds, likelihood=likelihood), tmp_path)
    np.testing.assert_allclose(tables["fit"]["estimate"][:2], np.exp(theirs.x[:2]), rtol=1e-4)
    assert tables["fit-starts"]["cost"][0] == pytest.approx(2 * theirs.fun, abs=1e-3)
    page = (tmp_path / "report.html").read_text()
    assert "least squares" not in page.replace("_", " ") and "maximum likelihood" in page
    assert tables["fit-errors"].loc[0, ["method", "label"]].tolist() == ["least_squares", "maximum_likelihood"]
    assert ">beta</th>" in page.partition("Fitted")[2].partition("Fixed parameters")[0]
    assert ">beta</th>" not in page.partition("Fixed parameters")[2]
    assert ("threshold of 3.84" in page) == (likelihood != "poisson") != ("risen by 3.84" in page)
    if likelihood == "negative_binomial":
        row, cutoff = tables["fit"].iloc[2], 24 * np.log1p(stats.t(22).ppf(0.975) ** 2 / 22)
        assert row["parameter"] == "dispersion of y" and row["estimate"] == pytest.approx(np.exp(theirs.x[2]), 1e-2)
        for end in row["low"], row["high"]:
            held = optimize.minimize(lambda x, k=end: cost([*x, np.log(k)]), theirs.x[:2], method="Nelder-Mead")
            assert 2 * (held.fun - theirs.fun) == pytest.approx(cutoff, rel=0.01)


def test_replicate_rows_and_noise_that_is_a_parameter(tmp_path, no_figures):
    times = np.array([0.0, 0, 1, 2, 2, 2, 3, 4, 4, 5, 6, 6, 7, 8])
    y = 5 * np.exp(-0.3 * times + np.random.default_rng(3).normal(0, 0.2, len(times)))
    line, model = stats.linregress(times, np.log(y)), one_state("-k * x", k=1)
    sd = np.std(np.log(y) - line.intercept - line.slope * times)
    for name, noise, free in ("estimated", {}, {}), ("named", {"sd": "s"}, {"s": [0.01, 3]}):
        observe = {"y": {"value": "x", "likelihood": "lognormal", **noise}}
        own = study(model, {"t": times, "y": y}, observe, {"k": [0.01, 2], "x": [1, 20], **free}, trend={}, origins=3)
        tables = run_study(own, tmp_path / name)
        expected = [-line.slope, np.exp(line.intercept), *[sd] * len(free)]
        np.testing.assert_allclose(tables["fit"]["estimate"], expected, rtol=1e-4)
        assert tables["fit-series"].query("method == 'least_squares'")["observed"].tolist() == y.tolist()
        assert tables["fit"]["high"][0] + line.slope == pytest.approx(stats.t(12).ppf(0.975) * line.stderr, rel=0.01)
    last = tables["fit-series"].query("method == 'last_value' and time == 7")
    assert last["predicted"].item() == pytest.approx(y[10:12].mean())


def test_series_in_other_units_weigh_the_same(tmp_path, no_figures):
    run, random = simulate(SIR, times=DAYS), np.random.default_rng(0)
    data = {"day": DAYS, "ill": run["I"][0] + random.normal(0, 30, 24), "total": run["C"][0] + random.normal(0, 30, 24)}
    bounds = {"beta": [0.1, 2], "gamma": [0.05, 1]}
    plain = run_study(study(SIR, data, {"ill": "I", "total": "C"}, bounds), tmp_path / "a")["fit"]
    scaled = study(SIR, data | {"total": data["total"] * 1e4}, {"ill": "I", "total": "1e4 * C"}, bounds)
    np.testing.assert_allclose(run_study(scaled, tmp_path / "b")["fit"].iloc[:, 1:4], plain.iloc[:, 1:4], rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_at_their_rate():
    """Of 200 intervals at 90 %, fewer than 166 or more than 192 cover once in a few hundred seeds."""
    random, hits = np.random.default_rng(0), {"fit": 0, "filter": 0}
    observe, bounds = {"y": {"value": "I", "noise": 60}}, {"beta": [0.1, 2], "gamma": [0.05, 1]}
    with ThreadPoolExecutor(1) as pool:
        for true in np.array([0.5, 0.2]) * np.exp(random.normal(0, 0.05, (100, 2))):
            y = simulate(SIR, dict(zip(bounds, true, strict=True)), DAYS[::2])["I"][0] + random.normal(0, 60, 12)
            own = fitting(SIR, {"day": DAYS[::2], "y": y}, observe, bounds, confidence=0.9, ekf={"parameter_sd": 0.05})
            low, high = own.values(LeastSquares(own, pool, 1).profiles()[0])
            hits["fit"] += ((low < true) & (true < high)).sum()
            last = ExtendedFilter(own, own.settings.ekf, 6).run(Origins([], 1)).beliefs[-1]
            sd = np.linalg.norm(last.root, axis=1)[3:]
            hits["filter"] += (abs(last.mean[3:] - np.log(true)) < 1.645 * sd).sum()
            assert (sd < 0.03).all() and (high / low < 1.3).all()
    assert all(166 <= count <= 192 for count in hits.values()), hits


@pytest.mark.parametrize("step", ["solver", "euler"])
def test_on_a_linear_model_the_filter_is_bayesian_regression(step, tmp_path, no_figures):
    """Each row counts the slope over the last 0.1."""
    t, random = np.arange(1.0, 13), np.random.default_rng(0)
    data = {"t": t, "y": 3 + 0.6 * t + random.normal(0, 0.5, 12), "z": 0.06 + random.normal(0, 0.02, 12)}
    observe = {
        "y": {"value": "x", "noise": 0.5},
        "z": {"value": "b", "incidence": True, "interval": 0.1, "noise": 0.02},
    }
    ekf = {"step": step, "parameter_sd": 0.4, "state_sd": 0.5}
    table = run_study(
        study(one_state("b", 2, b=0.5), data, observe, {"b": [-5, 5]}, ekf=ekf) | {"set": {"x": 3}}, tmp_path
    )["fit-ekf"]
    rows = np.vstack([np.column_stack([t**0, t]) / 0.5, np.tile([0, 0.1 / 0.02], (12, 1)), np.diag([1 / 1.5, 1 / 0.2])])
    mean = np.linalg.lstsq(rows, np.r_[data["y"] / 0.5, data["z"] / 0.02, 3 / 1.5, 0.5 / 0.2])[0]
    last = table.query("name == 'b'").iloc[-1]
    assert last["estimate"] == pytest.approx(mean[1], rel=1e-7)
    assert last["high"] - last["estimate"] == pytest.approx(
        1.959964 * np.linalg.inv(rows.T @ rows)[1, 1] ** 0.5, rel=1e-6
    )


def test_the_filter_keeps_compartments_and_rates_within_bounds():
    data, observe = {"day": DAYS, "y": np.r_[12, 20, [-400] * 22]}, {"y": {"value": "I", "noise": 1}}
    own = fitting(SIR, data, observe, {"beta": [0, 1], "gamma": [0, 1]}, ekf={"state_drift": 0.5})
    result = ExtendedFilter(own, own.settings.ekf, 12).run(Origins([], 1))
    assert result.clipped and min(belief.mean.min() for belief in result.beliefs) == 0


@pytest.mark.filterwarnings("ignore::odesweep.errors.ResultWarning")
@pytest.mark.slow
def test_rolling_forecasts_never_see_the_future(tmp_path, no_figures):
    data, more = line_data() | {"t": np.arange(20)}, {"ekf": {}, "trend": {}, "lstm": {"units": [4], "epochs": 5}}
    results = []
    for name, y in ("a", data["y"]), ("b", np.where(data["t"] > 14, 500, data["y"])):
        own = study(LINE, data | {"y": y}, {"y": "x"}, {"x": [-10, 10], "b": [-5, 5]}, origins=4, forecast=2, **more)
        results.append(run_study(own, tmp_path / name)["fit-rolling"])
    same = results[0]["predicted"] == results[1]["predicted"]
    assert results[0]["method"].nunique() == 5 and (same == (results[0]["origin"] <= 14)).all()


@pytest.mark.slow
def test_the_lstm_learns_a_wave_that_the_last_value_cannot(tmp_path, no_figures):
    data = {"t": np.arange(36), "y": 50 + 10 * np.sin(np.arange(36))}
    lstm = {"units": [16, 8], "epochs": 300, "learning_rate": 0.02}
    table = run_study(study(LINE, data, {"y": "x"}, {}, lstm=lstm, origins=3), tmp_path)["fit-errors"]
    errors = table.query("kind == 'rolling'").set_index("method")["mse"]
    assert errors["lstm"] < 0.1 * errors["last_value"]


@pytest.mark.slow
def test_morocco_and_what_runs_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "odesweep.studies.analyses.fit.lstm", None)
    monkeypatch.delattr(odesweep.studies.analyses.fit, "lstm", raising=False)
    with pytest.warns(ResultWarning) as caught:
        tables = run_study("morocco-fit", tmp_path)
    assert any("pip install equinox optax" in str(each.message) for each in caught)
    errors = tables["fit-errors"].set_index(["method", "kind", "steps"]).sort_index()[["mse", "mae", "r2"]]
    np.testing.assert_allclose(errors.loc["trend", "in_sample", 0], [1802.911934, 25.361958, 0.957298], atol=5e-7)
    assert [round(errors["mse"][name, "one_step", 1]) for name in ("trend", "last_value")] == [11252, 14409]
    assert errors["mse"]["least_squares", "in_sample", 0] <= 6130 and tables["fit"]["identified"].sum() < 5
    assert list(tables["fit-forecast"]["time"].unique()) == [2024, 2025, 2026]
    assert load_study(tmp_path).file.fit.data["cases"][-1] == 622
    assert read_document(entries("studies")["morocco-fit"])[0]["fit"]["lstm"] == {}


def test_dates_count_from_the_first_reporting_interval(tmp_path):
    (path := tmp_path / "c.csv").write_text("Date;Cases\n15.01.2024;1,5\n08.01.2024;3\n22.01.2024;NA\n29.01.2024;2\n")
    own = fitting(SIR, path, {"cases": {"value": "new", "incidence": True}}, {"beta": [0, 1]})
    np.testing.assert_array_equal([own.data.times, own.data.values[0]], [[7, 14, 21, 28], [3, 1.5, np.nan, 2]])
    assert own.settings.origin == "2024-01-01T00:00:00"


@pytest.mark.parametrize(
    ("text", "changes", "message"),
    [
        ("t,y\n1,1\n1,2\n3,3\n", {}, "at different times"),
        ("t,y\n-1,1\n1,2\n3,3\n", {}, "before the start"),
        ("t,y\n1,1\n2,x\n3,3\n", {}, "line 3.*not a number"),
        ("t,y\n1,1\n2,-2\n3,3\n", {"likelihood": "poisson"}, "cannot be negative"),
        ("t,z\n1,1\n2,2\n3,3\n", {}, "no column 'y'"),
        ("t,y\n1,1\n2,\n3,\n", {}, "too few"),
        ("t,y\n1,1\n2,2\n3,3\n", {"parameters": {"b": [2, 1]}}, "leave no room"),
        ("t,y\n1,1\n2,2\n3,3\n", {"parameters": {"b": 1}}, "bounds are needed"),
        ("t,y\n1,1\n2,2\n3,3\n", {"parameters": {"b": {"min": 0, "max": 1, "log": True}}}, "log scale"),
        ("t,y\n1,1\n2,2\n3,3\n", {"parameters": {}}, "nothing to fit"),
        ("t,y\n1,1\n2,2\n3,3\n", {"observe": {"y": "z"}}, "unknown name 'z'"),
        ("t,y\n1,1\n2,2\n3,3\n", {"ekf": {"parameters": ["x"]}}, "x is not fitted"),
    ],
)
def test_bad_fits_are_refused(text, changes, message, tmp_path, no_compiling):
    (tmp_path / "d.csv").write_text(text)
    own = study(LINE, tmp_path / "d.csv", {"y": "x"}, {"b": [0, 1]})
    with pytest.raises(InputError, match=message):
        load_study(own | {"fit": own["fit"] | changes})


def test_a_series_that_starts_late_keeps_its_own_variance(tmp_path, no_figures):
    times, noise = np.arange(1.0, 41), np.random.default_rng(0).normal(1, 0.01, (2, 40))
    model = Model(parameters={"p": 1, "q": 1}, states={"X": 1e6, "Y": 1}, equations={"X": "-p * X", "Y": "-q * Y"})
    late = np.where(times > 22, np.exp(-0.03 * times) * noise[1], np.nan)
    data = {"day": times, "x": 1e6 * np.exp(-0.01 * times) * noise[0], "y": late}
    table = run_study(study(model, data, {"x": "X", "y": "Y"}, {"p": [0, 1], "q": [0, 1]}), tmp_path)["fit"]
    assert table["estimate"][1] == pytest.approx(0.03, rel=0.01) and table["identified"].all()


def test_two_mirrored_optima_are_not_one_interval(tmp_path, no_figures):
    times = np.arange(1.0, 21)
    data = {"t": times, "y": np.exp(-0.1 * times) + np.exp(-times) + np.random.default_rng(0).normal(0, 0.003, 20)}
    model = Model(parameters={"a": 1, "b": 2}, states={"x": 1, "z": 1}, equations={"x": "-a * x", "z": "-b * z"})
    with pytest.warns(ResultWarning, match="Separate local minima"):
        table = run_study(study(model, data, {"y": "x + z"}, {"a": [0.01, 5], "b": [0.01, 5]}), tmp_path)["fit"]
    assert list(table["verdict"]) == ["several optima"] * 2


def test_a_doubtful_clock_is_named_before_fitting(tmp_path):
    model, path = Model(time_unit="hour", states={"x": 1}, equations={"x": "-x"}), tmp_path / "c.csv"
    path.write_text("sample,hours,y\n1,2,1\n2,4,1\n3,8,1\n")
    with pytest.warns(ResultWarning, match="'sample' is used as the time, and not 'hours'"):
        load_study(study(model, path, {"y": "x"}, {"x": [0, 2]}))
    path.write_text("Time (min),y\n2,1\n4,1\n8,1\n")
    assert "is read as hours" in load_study(study(model, path, {"y": "x"}, {"x": [0, 2]})).warnings[0]
    path.write_text("t,y\n1900,1\n1901,1\n1902,1\n")
    with pytest.raises(InputError, match="start = 1900, end = 1902"):
        load_study(study(model, path, {"y": "x"}, {"x": [0, 2]}))
