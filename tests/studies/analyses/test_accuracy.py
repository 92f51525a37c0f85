"""Every study measures its own error."""

import numpy as np
import pytest
from helpers import SEASONAL, one_state, sir_study

from odesweep import InputError, Model, ResultWarning, open_ensemble, run_study

pytestmark = pytest.mark.usefixtures("no_figures")

RANGES = {"b0": [0.55, 0.8], "b1": [0.2, 0.6], "g": [0.33, 0.5], "w": [1 / 730, 1 / 180]}
SEASONS = {
    "model": SEASONAL,
    "time": {"end": 3650},
    "vary": {name: {"uniform": ends} for name, ends in RANGES.items()},
    "design": {"draws": 200},
    "outputs": {"burden": "integral(I)"},
}


def test_it_catches_troughs_under_an_atol(tmp_path):
    with pytest.warns(ResultWarning) as caught:
        table = run_study(SEASONS | {"solver": {"atol": 1e-9}}, tmp_path)["accuracy"]
    assert table["largest_error"].item() > 0.05 and table["draws_off"].item() > 3
    for text in " ".join(str(each.message) for each in caught), (tmp_path / "report.html").read_text("utf-8"):
        assert "error could change the results for burden" in text and "Remove atol = 1e-09" in text


def test_the_same_study_is_right_at_the_defaults(tmp_path):
    assert 0 < run_study(SEASONS, tmp_path)["accuracy"]["largest_error"].item() < 1e-3


@pytest.mark.parametrize("solver", [{}, {"method": "dopri5"}, {"method": "rosenbrock"}, {"method": "rk4", "dt": 0.05}])
def test_the_measured_error_is_the_true_one(solver, tmp_path):
    study = {
        "model": one_state("-k * x", k=1),
        "time": {"end": 3, "every": 0.7},
        "vary": {"k": {"uniform": [1, 2]}},
        "design": {"draws": 20},
        "outputs": {"y": "final(x)"},
        "keep": {"trajectories": ["x"]},
        "scenarios": {"faster": {"k": "2 * k"}},
        "solver": solver | {"rtol": 1e-4},
    }
    table = run_study(study, tmp_path)["accuracy"].set_index(["name", "scenario"])
    with open_ensemble(tmp_path) as ensemble:
        for scenario, stored, factor in ("baseline", ensemble, 1), ("faster", ensemble.scenarios["faster"], 2):
            true = np.exp(-factor * ensemble.parameters["k"][:][:, None] * ensemble.time)
            errors = abs(stored.outputs["y"][:] / true[:, -1] - 1)
            assert table.loc[("y", scenario), "largest_error"] == pytest.approx(errors.max(), rel=0.02, abs=2e-8)
            largest = abs(stored.trajectories["x"][:] - true).max()
            assert table.loc[("x", scenario), "largest_error"] == pytest.approx(largest, rel=0.02, abs=2e-8)


def test_the_extremes_are_in_the_sample(tmp_path):
    """Only the few draws that end lowest fall under atol."""
    study = {
        "model": one_state("-k * x", k=1),
        "time": {"end": 1},
        "vary": {"k": {"lognormal": [0, 1]}},
        "design": {"draws": 5000},
        "outputs": {"y": "final(x)"},
        "solver": {"atol": 1e-9},
        "accuracy": {"draws": 1},
    }
    with pytest.warns(ResultWarning, match="could change the results"):
        table = run_study(study, tmp_path)["accuracy"]
    assert table["draws"].item() <= 3


def test_chaos_is_reported_with_a_remedy(tmp_path):
    equations = {"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 8 / 3 * z"}
    study = {"model": Model(states={"x": 1, "y": 1, "z": 1}, equations=equations), "time": {"end": 40}}
    with pytest.warns(ResultWarning, match="Set rtol = 1e-08"):
        run_study(study | {"outputs": {"last": "final(x)"}}, tmp_path)


@pytest.mark.parametrize("off", [False, {"draws": 0}])
def test_it_can_be_turned_off(off, tmp_path):
    assert "accuracy" not in run_study(sir_study(accuracy=off), tmp_path)


def test_a_wrong_key_is_named(tmp_path):
    with pytest.raises(InputError, match=r"accuracy.*draws"):
        run_study(sir_study(accuracy={"draws": -1}), tmp_path)
