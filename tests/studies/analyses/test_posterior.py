"""Posteriors against closed forms, quadrature, posteriordb's reference draws, and simulated data."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, contents, invoke, one_state, write
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

from odesweep import InputError, ResultWarning, open_ensemble, run_study
from odesweep.engine.design.distributions import Range, distribution
from odesweep.engine.inference import smc
from odesweep.engine.inference.likelihood import Likelihood
from odesweep.engine.inference.mixture import Mixture
from odesweep.engine.inference.posterior import Posterior
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.running import posterior_run
from odesweep.engine.storage.checkpoints import Shard
from odesweep.studies.commands.loading import load_study
from odesweep.studies.commands.run import run_shard

pytestmark = pytest.mark.usefixtures("no_figures")

TIMES = np.array([1.0, 1, 2, 3, 3, 3, 5, 8])
VALUES = np.array([2.9, 2.2, 3.1, 4.6, 3.9, 4.4, 5.2, 7.9])


def line(observe=None, posterior=None, **changes):
    """x = x0 + k t, with normal noise and replicates."""
    section = {"data": {"t": TIMES, "y": VALUES}, "observe": observe or {"y": {"value": "x", "sd": 0.4}}}
    study = {
        "model": one_state("k", 0, k=0),
        "vary": {"x": {"normal": [0, 2]}, "k": {"normal": [1, 1]}},
        "design": {"draws": 4000},
        "posterior": section | (posterior or {}),
    }
    return study | changes


def drawn(study, folder):
    with open_ensemble(write(folder, study)) as ensemble:
        return {name: each[:] for name, each in ensemble.parameters.items()}, json.loads(ensemble.attrs["posterior"])


def evidence(facts):
    return logsumexp(facts["log_evidence"]) - np.log(4)


def agrees(values, grid, logs):
    """With a density on a grid, by Kolmogorov's distance."""
    weights = np.exp(logs - logs.max()) * np.gradient(grid)
    return (
        stats.kstest(values, lambda x: np.interp(x, grid, (weights.cumsum() - weights / 2) / weights.sum())).statistic
        < 0.03
    )


def test_a_linear_model_has_its_closed_form_and_everything_carries_its_uncertainty(tmp_path):
    extra = {"time": {"end": 12}, "scenarios": {"slow": {"k": "cut * k"}}, "keep": {"trajectories": ["x"]}, "prcc": {}}
    study = line(**extra, outputs={"last": "final(x)", "less": "averted(last, slow)"}, sensitivity={"draws": 50})
    study["vary"] |= {"cut": {"uniform": [0.4, 0.6]}}
    tables = run_study(study, tmp_path)
    design, prior = np.column_stack([np.ones(8), TIMES]), np.diag([4.0, 1])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.16)
    mean, sd = covariance @ (np.array([0, 1]) + design.T @ VALUES / 0.16), np.sqrt(np.diag(covariance))
    table = tables["posterior"]
    assert list(table) == ["parameter", "mean", "sd", "q025", "median", "q975", "ess", "r_hat"]
    assert (abs(table["mean"][:2] - mean) < 0.06 * sd).all() and table["sd"][:2].to_numpy() == pytest.approx(
        sd, rel=0.04
    )
    assert (table["ess"] > 2000).all() and (table["r_hat"] < 1.01).all()
    true = stats.multivariate_normal(design @ [0, 1], design @ prior @ design.T + 0.16 * np.eye(8)).logpdf(VALUES)
    assert evidence(tables["posterior-runs"]) == pytest.approx(true, abs=0.1)
    last, reach = mean @ [1, 12], np.sqrt(np.array([1, 12]) @ covariance @ [1, 12])
    outputs = tables["outputs"].set_index("output")
    assert outputs.loc["last", ["mean", "sd"]].to_numpy(float) == pytest.approx([last, reach], abs=0.05 * reach)
    assert outputs.loc["less", "mean"] == pytest.approx(6 * mean[1], rel=0.01)
    bands = tables["posterior-predictive"].query("time == 11").set_index("scenario")
    width = 1.96 * np.sqrt(np.array([1, 11]) @ covariance @ [1, 11] + 0.16)
    assert bands.loc["baseline", ["low", "high"]].to_numpy(float) == pytest.approx(
        mean @ [1, 11] + [-width, width], abs=0.08
    )
    assert bands.loc["slow", "median"] == pytest.approx(mean @ [1, 5.5], abs=0.05)
    assert abs(tables["sensitivity"]["value"][0] - mean[1]) < 0.2 * sd[1]


@pytest.mark.slow
def test_lynx_and_hare_agree_with_posteriordb_and_arviz_opens_the_file(tmp_path):
    import arviz

    table = run_study("lynx-hare-posterior", tmp_path)["posterior"].set_index("parameter")
    reference = pd.read_csv(FIXTURES / "lynx-hare-posterior.csv", index_col=0)
    assert (abs(table["mean"] - reference["mean"]) < 0.1 * reference["std"]).all()
    assert (abs(table["sd"] / reference["std"] - 1) < 0.1).all()
    opened = arviz.from_netcdf(tmp_path / "posterior.nc")
    assert dict(opened.posterior.sizes) == {"chain": 4, "draw": 1000}
    assert float(arviz.ess(opened)["alpha"]) == pytest.approx(table["ess"]["alpha"])
    assert float(opened.observed_data["lynx"][1]) == 6.1 and opened.posterior_predictive["hare"].shape == (4, 1000, 21)
    first = opened.posterior.isel(chain=2, draw=7)
    true = stats.lognorm(first["sd_hare"], scale=first["hare"]).logpdf(30)
    assert float(opened.log_likelihood["hare"][2, 7, 0]) == pytest.approx(true)


def test_two_modes_keep_their_weights(tmp_path):
    model = one_state("k^2", 2, k=0)
    k = drawn(line(model=model, vary={"k": {"normal": [0.6, 1]}}), tmp_path)[0]["k"]
    grid = np.linspace(-1.5, 1.5, 30001)
    logs = stats.norm(2 + grid[:, None] ** 2 * TIMES, 0.4).logpdf(VALUES).sum(1) + stats.norm(0.6, 1).logpdf(grid)
    assert 0.2 < np.mean(k < 0) < 0.3 and agrees(k, grid, logs)


def test_a_heavy_tail_is_followed_out(tmp_path):
    """Once the rate is fast the data cannot tell how fast, so the posterior has the tail of the half-Cauchy prior."""
    study = line(model=one_state("k * (4 - x)", 0, k=1), vary={"k": {"cauchy": [0, 1], "min": 0}})
    study["posterior"] |= {"data": {"t": [1, 2, 3], "y": [3.7, 4.1, 3.9]}}
    k, grid = drawn(study, tmp_path)[0]["k"], np.geomspace(0.1, 1e9, 40001)
    logs = stats.norm(4 * -np.expm1(-grid[:, None] * [1, 2, 3]), 0.4).logpdf([3.7, 4.1, 3.9]).sum(1) - np.log1p(grid**2)
    assert agrees(k, grid, logs) and 40 < np.sum(k > 100) < 130


FAMILIES = {
    "a": ({"likelihood": "normal", "sd": "0.5 * x"}, [1.0, 3.5, 3], lambda y, m: stats.norm(m, 0.5 * m).logpdf(y)),
    "b": ({"likelihood": "lognormal", "sd": 0.6}, [1.0, 3.5, 3], lambda y, m: stats.lognorm(0.6, scale=m).logpdf(y)),
    "c": ({"likelihood": "poisson"}, [0, 4, 3], lambda y, m: stats.poisson(m).logpmf(y)),
    "d": (
        {"likelihood": "negative_binomial", "dispersion": 2},
        [0, 4, 9],
        lambda y, m: stats.nbinom(2, 2 / (2 + m)).logpmf(y),
    ),
    "e": (
        {"likelihood": "binomial", "trials": "n", "value": "x / 20"},
        [1, 0, 9],
        lambda y, m: stats.binom([12, 5, 40], m / 20).logpmf(y),
    ),
}


def test_each_series_has_its_own_likelihood_in_a_posterior_and_in_a_fit(tmp_path):
    data = {"t": [1, 2, 3], "n": [12, 5, 40]} | {name: each[1] for name, each in FAMILIES.items()}
    section = {"data": data, "observe": {name: {"value": "x"} | each[0] for name, each in FAMILIES.items()}}
    fit = section | {"parameters": {"k": [0.1, 5]}, "starts": 4, "draws": 50, "origins": 0}
    tables = run_study(
        line(model=one_state("k", 1, k=1), posterior=section, vary={"k": {"uniform": [0, 5]}}, fit=fit), tmp_path
    )
    grid = np.linspace(0, 5, 50001)
    logs = sum(logpdf(y, 1 + grid[:, None] * [1, 2, 3]).sum(1) for _, y, logpdf in FAMILIES.values())
    assert agrees(contents(tmp_path)[0]["k"], grid, logs)
    assert evidence(tables["posterior-runs"]) == pytest.approx(logsumexp(logs) - np.log(len(grid)), abs=0.08)
    inside = grid[logs > logs.max() - 1.96**2 / 2]
    found = tables["fit"].loc[0, ["estimate", "low", "high"]].to_numpy(float)
    assert found[0] == pytest.approx(grid[logs.argmax()], abs=2e-4)
    # The sd of series a follows a fitted parameter's solution, but is no parameter, so the cutoff is the usual one.
    assert found[1:] == pytest.approx(inside[[0, -1]], rel=0.01)


@pytest.mark.parametrize("family", ["normal", "lognormal", "poisson", "negative_binomial", "binomial"])
def test_a_family_simulates_what_its_slopes_and_variance_say(family):
    likelihood, random = Likelihood([family]), np.random.default_rng(1)
    w, mean = (np.full((1, 1, 1), x) for x in ((30.0, 0.2) if family == "binomial" else (1.0, 6.0)))
    spread = np.full((1, 1, 1), 0.5)
    y = likelihood.simulate(mean := np.repeat(mean, 200_000, 0), w, spread, random)
    score = w * likelihood.each("excess", y, mean) / (variance := likelihood.each("variance", mean, spread))
    assert abs(score.mean()) < 0.01 * score.std() and score.var() == pytest.approx((w / variance).mean(), rel=0.03)
    for slope, dm, ds in (score, 1e-6, 0), (likelihood.each("by_spread", y, w, mean, spread), 0, 1e-6):
        change = likelihood.cost(y, w, mean + dm, spread + ds) - likelihood.cost(y, w, mean - dm, spread - ds)
        assert np.broadcast_to(slope, y.shape).ravel()[:50] == pytest.approx(change[:50] / 4e-6, abs=1e-5)


@pytest.mark.slow
def test_ranks_of_simulated_truths_are_uniform():
    """Simulation-based calibration (Talts et al. 2018) of an epidemic's weekly counts, by one run each."""
    data = {"t": 7 * np.arange(1, 9), "cases": np.ones(8)}
    observe = {
        "cases": {"value": "beta * S * I / N", "incidence": True, "likelihood": "negative_binomial", "dispersion": "k"}
    }
    vary = {"beta": {"uniform": [0.15, 0.6]}, "gamma": {"lognormal": [-2.3, 0.3]}, "k": {"gamma": [3, 3]}}
    study = {
        "model": "sir",
        "vary": vary,
        "design": {"draws": 32},
        "posterior": {"data": data, "observe": observe, "particles": 200},
    }
    posterior, random, ranks = load_study(study).posterior, np.random.default_rng(2), []
    for index in range(120):
        truth = random.standard_normal((3, 1))
        mean, spread, _ = posterior.prediction.predict(posterior.setup.fixed | posterior.values(truth), 1)
        posterior.data.values[:] = random.negative_binomial(spread, spread / (spread + np.maximum(mean, 1e-9)))
        run = posterior.stage(index, None, 1)
        while not run.finished:
            run = posterior.stage(index, run, 1)
        ranks.append([*(run.scores < truth).mean(1), np.mean(run.logs < posterior.log_likelihood(truth, 1)[0])])
    assert min(stats.kstest(each, "uniform").pvalue for each in np.transpose(ranks)) > 0.005


@pytest.mark.parametrize("step", [0.3, 1])
def test_a_mixtures_moves_keep_the_target(step):
    random = np.random.default_rng(3)
    lumps = random.standard_normal((2, 400)) * [[0.5], [2]] + 2 * random.integers(2, size=400)
    mixture, points = Mixture(lumps, random.random(400), random), random.standard_normal((2, 40_000))
    for _ in range(15):
        new, ratios = mixture.moved(points, np.full(40_000, step), random)
        taken = np.log(random.random(40_000)) < ratios + (points**2 - new**2).sum(0) / 2
        points = np.where(taken, new, points)
    assert taken.mean() > 0.1 and min(stats.kstest(each, "norm").pvalue for each in points) > 0.001


@given(st.floats(-30, 30), st.sampled_from(["normal", "lognormal", "cauchy", "gamma", "weibull"]))
def test_scores_keep_their_digits_in_both_tails(score, family):
    true = {"normal": stats.norm(2, 3), "lognormal": stats.lognorm(3, scale=np.exp(2)), "cauchy": stats.cauchy(2, 3)}
    true = (true | {"gamma": stats.gamma(2, scale=3), "weibull": stats.weibull_min(2, scale=3)})[family]
    expected = (true.isf if score > 0 else true.ppf)(stats.norm.cdf(-abs(score)))
    assert distribution(Range(**{family: [2, 3]}), 1).at_scores(np.array([score]))[0] == pytest.approx(
        expected, 1e-9, 1e-12
    )


def test_correlated_priors_stay_correlated(tmp_path):
    vary = {"k": {"normal": [1, 0.01]}, "other": {"uniform": [0, 1]}}
    study = line(model=one_state("k", k=1, other=0), vary=vary, observe={"y": {"value": "x", "sd": 100}})
    study["design"] = {"draws": 4000, "correlations": [["k", "other", 0.7]]}
    assert stats.spearmanr(*drawn(study, tmp_path)[0].values()).statistic == pytest.approx(0.7, abs=0.03)


def small(**changes):
    return line(design={"draws": 203}, posterior={"particles": 200}, outputs={"twice": "2 * k"}, **changes)


def test_draws_are_the_same_for_any_threads_executor_or_shards(tmp_path):
    first = contents(write(tmp_path / "one", small(), 1))
    np.testing.assert_equal(contents(write(tmp_path / "nine", small(), 9)), first)
    with ThreadPoolExecutor(2) as executor:
        run_study(small(), tmp_path / "away", executor=executor)
    for i in range(2):
        run_shard(load_study(small()), tmp_path / "shards", Shard(i, 2), Workers(1), False, lambda *_: None)
    assert invoke("merge", tmp_path / "shards").exit_code == 0
    for name in "away", "shards":
        np.testing.assert_equal(contents(tmp_path / name), first)
        assert not (tmp_path / name / "parts").exists()
    other = contents(write(tmp_path / "seed", small() | {"design": {"draws": 203, "seed": 1}}))
    assert not np.isin(other[0]["k"], first[0]["k"]).any()


@pytest.mark.parametrize("damaged", [False, True])
def test_an_interrupted_sampler_carries_on_to_the_same_draws(tmp_path, monkeypatch, damaged):
    stages, stage = [], Posterior.stage
    monkeypatch.setattr(posterior_run, "SAVE_EVERY", 0)

    def counted(self, *arguments):
        if len(stages) == limit:
            raise KeyboardInterrupt
        stages.append(arguments)
        return stage(self, *arguments)

    monkeypatch.setattr(Posterior, "stage", counted)
    limit = None
    whole, total = contents(write(tmp_path / "whole", small(), 1)), len(stages)
    limit = total + 13
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "cut", small(), 1)
    if damaged:
        (saved,) = (tmp_path / "cut").rglob("runs.npz")
        saved.write_bytes(saved.read_bytes()[:3000] + b"12345678" + saved.read_bytes()[3008:])
    limit = None
    np.testing.assert_equal(contents(write(tmp_path / "cut", small(), 1)), whole)
    assert len(stages) - total - 13 == total - 12 * (not damaged)


def test_a_run_that_has_not_converged_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(smc, "MOST_MOVES", 0)
    with pytest.warns(ResultWarning, match="NOT converged: R-hat is above"):
        run_study(line(), tmp_path)


def test_failed_solves_are_counted_and_reported(tmp_path):
    study = line(model=one_state("sqrt(k)", 2, k=1), vary={"k": {"uniform": [-1, 3]}})
    with pytest.warns(ResultWarning, match=r"2[3-7] % of the draws from the priors failed.*status 1"):
        run_study(study, tmp_path)
    assert "Failed solves of the sampler" in (tmp_path / "report.html").read_text()
    with pytest.raises(InputError, match=r"none of 1,000 draws from the priors has a likelihood.*\n.*status 21"):
        run_study(line({"y": {"value": "x", "sd": "-1 - k^2"}}), tmp_path / "none")


def test_noise_that_is_too_small_for_the_data_is_reported(tmp_path):
    with pytest.warns(ResultWarning, match="lie within their predictive bands"):
        run_study(line({"y": {"value": "x", "sd": 0.02}}), tmp_path)


def test_surveys_in_long_form_inform_a_tuned_endemic_setting(tmp_path):
    rows = [("north", 12, 100), ("south", 70, 200), ("north", 9, 50), ("south", 40, 100)]
    lines = [f"2024-03-01,{place},{positive},{tested}" for place, positive, tested in rows]
    (tmp_path / "surveys.csv").write_text("\n".join(["date,district,positive,tested", *lines]))
    model = {
        "time_unit": "day",
        "dimensions": {"district": ["north", "south"]},
        "parameters": {"b[district]": 0.2, "g": 0.1},
        "states": {"I[district]": 0.01},
        "equations": {"I[district]": "b[district] * I[district] * (1 - I[district]) - g * I[district]"},
    }
    observe = {"positive[district]": {"value": "I[district]", "likelihood": "binomial", "trials": "tested"}}
    study = {
        "model": model,
        "time": {"end": 60, "initial": "steady-state"},
        "vary": {"level[district]": {"beta": [2, 3]}},
        "tune": {
            "b[district]": {"so_that": "b[district] * (1 - level[district])", "equals": "g", "within": [0.1, 1000]}
        },
        "design": {"draws": 2000},
        "posterior": {"data": str(tmp_path / "surveys.csv"), "observe": observe, "particles": 500, "forecast": 2},
    }
    tables = run_study(study, tmp_path / "out")
    parameters = contents(tmp_path / "out")[0]
    for place, true in ("north", stats.beta(23, 132)), ("south", stats.beta(112, 193)):
        assert stats.kstest(parameters[f"level[{place}]"], true.cdf).statistic < 0.045
    assert str(tables["posterior-predictive"]["date"].max().date()) == "2024-03-03"
    study["posterior"]["observe"] = {"positive": observe["positive[district]"] | {"value": "sum(I) / 2"}}
    with pytest.raises(InputError, match="the rows are by district, and positive is not"):
        load_study(study)


@pytest.mark.parametrize(
    ("study", "words"),
    [
        (line({"y": "x"}), "needs its sd"),
        (line({"y": {"value": "x", "sd": "nois"}}), r"observe.y.sd.*unknown name 'nois'"),
        (line({"y": {"value": "x", "sd": -1}}), "greater than 0"),
        (line({"y": {"value": "x", "likelihood": "poisson", "sd": 1}}), "has no sd"),
        (line({"y": {"value": "x", "likelihood": "negative_binomial"}}), "needs its dispersion"),
        (line({"y": {"value": "x", "likelihood": "binomial"}}), "needs its trials"),
        (line({"y": {"value": "x", "likelihood": "binomial", "trials": 20}}), "number of positives"),
        (
            line({"y": {"value": "x", "likelihood": "binomial", "trials": 2}}, {"data": {"t": [1], "y": [3]}}),
            "more than",
        ),
        (line({"y": {"value": "x", "likelihood": "lognormal", "sd": 1}}, {"data": {"t": [1], "y": [0]}}), "above 0"),
        (
            line({"y": {"value": "1", "sd": 1}}, vary={"o": {"spread": 0.1}}, model=one_state("1", o=1)),
            "depend on 0 of",
        ),
        (line(vary={}), "needs priors"),
        (line(design={"method": "grid"}), "draws come from the posterior"),
        (line(design={"draws": 5}), "32 to 400,000 draws"),
        (line(dgsm={}, outputs={"y": "k"}), "needs independent parameters"),
    ],
)
def test_bad_input(study, words, no_compiling):
    with pytest.raises(InputError, match=words):
        load_study(study)
