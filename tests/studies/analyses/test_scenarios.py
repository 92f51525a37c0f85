"""Bands, the user's own draws, scenarios and sweeps, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import contents, one_state, write
from scipy import stats

from odesweep import InputError, ResultWarning, open_ensemble, run_study
from odesweep.studies.analyses.bands.estimate import statistics
from odesweep.studies.commands.loading import load_study
from odesweep.studies.reporting import subject


def decay(**changes):
    study = {
        "model": one_state("-k * x", "2 * a", k=1, a=0.5, c=0),
        "time": {"end": 2, "every": 0.5},
        "vary": {"k": {"uniform": [0, 1]}},
        "design": {"draws": 2000},
        "outputs": {"y": "final(x)"},
        "keep": {"trajectories": ["x"]},
    }
    return {key: value for key, value in (study | changes).items() if value is not None}


@pytest.mark.parametrize("method", ["lhs", "sobol"])
def test_bands_hold_the_true_values(method, tmp_path, monkeypatch):
    monkeypatch.setattr(subject, "SLAB_BYTES", 1)  # as for an ensemble beyond memory
    bands = {"quantiles": [0.1, 0.9], "exceed": {"y": 0.5, "x": 0.5}}
    tables = run_study(decay(bands=bands, design={"draws": 2000, "method": method}), tmp_path)
    table, true = tables["bands"], [(1 - np.exp(-2)) / 2, np.exp(-1.8), np.exp(-0.2), np.log(2) / 2]
    assert (table["low"] < true).all() and (true < table["high"]).all() and (table["high"] - table["low"] < 0.07).all()
    chances = tables["bands-time"].query("statistic == 'exceedance'")["value"]
    np.testing.assert_allclose(chances, [1, 1, np.log(2), np.log(2) / 1.5, np.log(2) / 2], atol=0.002)


def test_monte_carlo_intervals_cover_at_their_rate():
    random, true = np.random.default_rng(0), np.array([1, np.log(2), np.log(10), np.exp(-2)])
    found = np.array(
        [
            [each[3:] for each in statistics(x, np.sort(x), [0.5, 0.9], [2], 0.9)]
            for x in random.exponential(size=(1500, 400))
        ]
    )
    covered = ((found[..., 0] <= true) & (true <= found[..., 1])).mean(0)
    assert (covered > 0.87).all() and (covered < 0.95).all()


@pytest.mark.parametrize("text", ["lp__;k;a\n-3;0,25;1\n-4;1,5;2\n", "# chain 1\nk\n0.25\n1.5\n"])
@pytest.mark.filterwarnings("ignore:The model has no parameter lp__")
def test_draws_from_a_table_need_no_file_afterwards(text, tmp_path, no_figures):
    (path := tmp_path / "draws.csv").write_text(text)
    run_study(decay(vary=None, design={"method": "table", "file": path}), tmp_path / "a")
    path.unlink()
    run_study(tmp_path / "a", tmp_path / "b")
    parameters, outputs, *_ = contents(tmp_path / "b")
    np.testing.assert_array_equal(parameters["k"], [0.25, 1.5])
    np.testing.assert_allclose(outputs["y"], 2 * parameters.get("a", 0.5) * np.exp([-0.5, -3]), rtol=1e-6)


def test_a_changed_table_is_another_study(tmp_path, no_figures):
    run_study(decay(vary=None, design={"method": "table", "values": pd.DataFrame({"k": [1, 2]})}), tmp_path)
    with pytest.raises(InputError, match="different study"):
        run_study(decay(vary=None, design={"method": "table", "values": {"k": [1, 3]}}), tmp_path)


def test_rank_correlations_keep_the_strata(tmp_path, no_figures):
    vary = {"k": {"uniform": [0, 1]}, "a": {"gamma": [2, 1]}, "c": {"normal": [0, 1]}}
    study = decay(vary=vary, outputs={"y": "final(x) + c"}, keep=None)
    design = {"draws": 2000, "correlations": [["k", "a", 0.7], ["c", "a", -0.4]]}
    with pytest.warns(ResultWarning) as caught:
        run_study(study | {"design": design, "pawn": {"draws": 200}}, tmp_path / "a")
    assert any("assumes independent" in str(each.message) for each in caught)
    ours, plain = contents(tmp_path / "a")[0], contents(write(tmp_path, study))[0]
    found = stats.spearmanr(np.column_stack(list(ours.values()))).statistic
    np.testing.assert_allclose(found[np.triu_indices(3, 1)], [0.7, 0, -0.4], atol=0.025)
    for name in vary:
        np.testing.assert_array_equal(np.sort(ours[name]), np.sort(plain[name]))


def test_scenarios_are_paired(tmp_path):
    scenarios = {
        "faster": {"k": "k + 1"},
        "less/half": {"a": 0.25, "k": "k + 1", "against": "faster"},
        "start": {"x": 3},
    }
    tables = run_study(decay(scenarios=scenarios, sweep={"k": [0, 2], "a": [1, 2]}), tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        y = np.exp(-2 * ensemble.parameters["k"][:])
        np.testing.assert_allclose(ensemble.scenarios["less/half"].trajectories["x"][:, -1], y / np.e**2 / 2, rtol=1e-5)
    table, factors = tables["scenarios"], np.array([1 - np.exp(-2), np.exp(-2) / 2, -2])
    np.testing.assert_allclose(table["averted_mean"], factors * y.mean(), rtol=1e-5)
    np.testing.assert_allclose(table["averted_sd"], abs(factors) * y.std(ddof=1), rtol=1e-5)
    assert table["share_lower"].tolist() == [1, 1, 0]
    last = tables["scenarios-time"].query("time == 2")["averted_median"][1:]
    np.testing.assert_allclose(last, table["averted_median"], rtol=1e-9)
    swept = tables["sweep"].set_index(["parameter", "scenario"]).sort_index()["result"]
    np.testing.assert_allclose(swept["k", "start"], [3, 3 * np.exp(-4)], rtol=1e-6)
    np.testing.assert_allclose(swept["a", "faster"], np.array([2, 4]) * np.exp(-4), rtol=1e-6)
    assert ("k", "faster") not in swept.index


def test_a_draw_fails_with_its_scenario(tmp_path, no_figures):
    with pytest.warns(ResultWarning) as caught:
        table = run_study(decay(scenarios={"root": {"k": "sqrt(k - 0.25)"}}), tmp_path)["scenarios"]
    assert any("Scenario root failed in 500 of 2,000" in str(each.message) for each in caught)
    assert table["draws"][0] == 1500 and np.isfinite(table["averted_mean"][0])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenarios": {"s": {"kk": 1}}}, "Did you mean 'k'"),
        ({"scenarios": {"s": {"k": "t"}}}, "applies from the start"),
        ({"scenarios": {"s": {"k": 1, "against": "z"}}}, "no other scenario"),
        ({"scenarios": {"baseline": {"k": 1}}}, "cannot name"),
        ({"sweep": {"k": {"from": 1}}}, "no other key"),
        ({"bands": {"exceed": {"z": 1}}}, "no output or trajectory"),
        ({"design": {"method": "table", "values": {"k": [1, 2]}}}, "also a column"),
        ({"design": {"method": "table", "values": {"a": [1, np.nan]}}}, "finite number"),
        ({"design": {"method": "table", "values": {"a": [1]}, "draws": 2}}, "1 rows for 2 draws"),
        ({"design": {"correlations": [["k", "a", 0.5]]}}, "a is not varied"),
        (
            {
                "vary": {name: {"uniform": [0, 1]} for name in "kac"},
                "design": {"correlations": [["k", "a", 0.9], ["a", "c", 0.9], ["k", "c", -0.9]]},
            },
            "cannot all hold",
        ),
    ],
)
def test_bad_input_is_refused(changes, message, no_compiling):
    with pytest.raises(InputError, match=message):
        load_study(decay(**changes))


def test_a_sweep_follows_an_initial_formula_that_the_draws_vary(tmp_path, no_figures):
    model = {"parameters": {"N": 10}, "states": {"S": "N - 1"}, "equations": {"S": "0"}}
    study = {"model": model, "time": {"end": 1}, "vary": {"S": {"spread": 0.1}}, "design": {"draws": 5}}
    tables = run_study(study | {"outputs": {"y": "final(S)"}, "sweep": {"N": [10, 20]}}, tmp_path)
    assert list(tables["sweep"]["result"]) == [9, 19]
