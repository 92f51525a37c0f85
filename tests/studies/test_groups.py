import numpy as np
import pandas as pd
import pytest
import xarray
from helpers import write

from odesweep import InputError, Model, ResultWarning, as_function, open_ensemble, optimal_control, run_study, simulate

LABELS = ["[0,5)", "a/b", "old"]


def decay(labels=LABELS, **more):
    return Model(
        dimensions={"age": labels, "status": 2},
        parameters={"k[age]": {"value": np.linspace(0.1, 0.3, len(labels)), "unit": "1/day"}, "w[age, status]": 1},
        states={"x[age]": 1},
        equations={"x[age]": "-k[age] * x[age]"},
        **more,
    )


def study(labels=LABELS, **changes):
    return {
        "model": decay(labels),
        "time": {"end": 4, "every": 1},
        "vary": {"k": {"spread": 0.2}},
        "design": {"draws": 60},
        "outputs": {"left[age]": "final(x[age])", "top": "peak(sum(x))"},
        "keep": {"trajectories": ["x"]},
    } | changes


@pytest.mark.parametrize("compression", ["none", "gzip"])
def test_the_ensemble_keeps_dimensions_and_labels(tmp_path, compression):
    changes = {
        "vary": {"k": {"spread": 0.2}, "w[a/b, status]": {"uniform": [0, 1]}},
        "set": {"x": [1, 2, 3]},
        "keep": {"trajectories": ["x", "w"], "compression": compression},
        "scenarios": {"half": {"k": "0.5 * k", "k[old]": 0}},
        "design": {"draws": 20_000},
    }
    path = write(tmp_path, study(**changes))
    with xarray.open_datatree(path) as tree, open_ensemble(path) as ensemble:
        k, x = tree["parameters"]["k"], tree["trajectories"]["x"]
        assert x.dims == ("draw", "time", "age")
        assert tree["trajectories"]["w"].dims == ("draw", "time", "age", "status_")
        assert x["age"].values.tolist() == LABELS
        np.testing.assert_allclose(x, (np.exp(-k * x["time"]) * [[1], [2], [3]]).transpose(*x.dims), rtol=1e-5)
        np.testing.assert_allclose(ensemble.scenarios["half"].outputs["left"], np.exp(-k * [2, 2, 0]) * [1, 2, 3], 1e-5)
        assert list(ensemble.parameters) == ["k[[0,5)]", "k[a/b]", "k[old]", "w[a/b,1]", "w[a/b,2]"]
        np.testing.assert_array_equal(ensemble.trajectories["x[a/b]"][5:9, -1], ensemble.outputs["left"][5:9, 1])
        assert ensemble.parameters["k[old]"].attrs["distribution"] == "uniform(0.24, 0.36)"
        assert ensemble.model.dimensions["age"] == LABELS


def test_a_spread_leaves_zeros_alone(tmp_path):
    with open_ensemble(write(tmp_path, study(set={"k[old]": 0}))) as ensemble:
        assert list(ensemble.parameters) == ["k[[0,5)]", "k[a/b]"]
        assert ensemble.parameters["k"][:].any(0).tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outputs": {"y": "integral(x)"}}, r"Write sum\(x\)"),
        ({"vary": {"k[olde]": {"spread": 0.1}}}, "Did you mean 'old'"),
        ({"set": {"x": [1, 2]}}, "2 values, and age has 3"),
        ({"vary": {"k[old]": {"spread": 0.1}, "k[3]": {"spread": 0.2}}}, "varied twice"),
    ],
)
def test_mistakes_in_a_study(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        write(tmp_path, study(**changes))


@pytest.mark.slow
@pytest.mark.parametrize("count", [4, 14])
def test_each_analysis_draws_one_figure_for_an_array(tmp_path, count):
    sections = {"prcc": {}, "bands": {"exceed": {"left": 0.5}}, "sweep": {"k": [0.1, 0.2]}}
    sections |= {"scenarios": {"half": {"k[age]": "0.5 * k[age]"}}, "outputs": {"left[age]": "final(x[age])"}}
    with pytest.warns(ResultWarning) as caught:
        run_study(study([f"g{i}" for i in range(count)], **sections), out=tmp_path)
    assert str(caught[0].message).endswith(f"applies to {count - 1} other groups, apart from the numbers.")
    assert {path.stem for path in tmp_path.glob("*.png") if "scatter" not in path.name} == {
        *("outputs-left", "trajectories-x", "prcc-tornado-left", "prcc-time-x", "bands-x"),
        *("sweep-left", "sweep-time-x", "scenarios-averted-left", "scenarios-time-x"),
    }
    prcc = pd.read_csv(tmp_path / "prcc.csv").set_index(["output", "parameter"])["prcc"]
    assert prcc["left[g2]", "k[g2]"] == pytest.approx(-1)


@pytest.mark.slow
@pytest.mark.parametrize("long", [False, True])
def test_a_fit_by_group_finds_each_rate(tmp_path, no_figures, long):
    times, rates = np.arange(1.0, 9), [0.15, 0.4, 0.25]
    data = pd.DataFrame(np.exp(-np.outer(times, rates)), pd.Index(times, name="day"), pd.Index(LABELS, name="age"))
    (data.stack().rename("seen").iloc[1:] if long else data).to_csv(tmp_path / "data.csv")
    fit = {"data": str(tmp_path / "data.csv"), "observe": {"seen[age]": "x[age]"}, "parameters": {"k": [0.01, 1]}}
    run_study({"model": decay(), "fit": fit | {"starts": 4, "draws": 0, "origins": 0}}, out=tmp_path / "out")
    run_study(tmp_path / "out" / "ensemble.h5", out=tmp_path / "again")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "again" / "fit.csv")["estimate"], rates, rtol=1e-6)


@pytest.mark.slow
def test_controls_by_group_reach_the_closed_form():
    model = Model(
        dimensions={"age": 3},
        controls={"u[age]": {"min": 0, "max": [5, 5, 1]}},
        states={"x[age]": 0},
        equations={"x[age]": "-u[age]"},
    )
    found = optimal_control(model, running_cost="sum(u^2) / 2", terminal_cost="sum(a * x[a] for a in age)", end=1)
    np.testing.assert_allclose(simulate(model, times=[1], schedule=found.schedule)["x"][0, 0], [-1, -2, -1], rtol=1e-4)
    np.testing.assert_allclose(found.states["x"][-1], [-1, -2, -1], rtol=1e-4)


def test_a_function_takes_a_column_for_each_element():
    f = as_function(decay(), "final(sum(x))", ["k"], end=1)
    assert f.names == ["k[[0,5)]", "k[a/b]", "k[old]"]
    assert f([1, 2, 3]) == pytest.approx(np.exp([-1, -2, -3]).sum(), rel=1e-5)
