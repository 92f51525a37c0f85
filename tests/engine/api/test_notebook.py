"""Saving models, results as xarray and pandas objects, and what a notebook shows."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, sir_study, write
from matplotlib.mathtext import MathTextParser

import odesweep
from odesweep import InputError, Model, load_model, open_ensemble, simulate
from odesweep.engine.model.files import entries
from odesweep.engine.reading.notation import symbol
from odesweep.engine.storage import export

AGED = Model(
    time_unit="day",
    origin="2024-02-28",
    dimensions={"age": ["young", "old"]},
    parameters={"k[age]": {"value": {"young": 0.1, "old": 0.2}, "unit": "1/day"}},
    states={"x[age]": {"value": 1, "unit": "people", "about": 'the "ill"'}, "status": 1},
    equations={"x[age]": "-k[age] * x[age]", "status": 0},
    inputs={"rain": {"times": [0, 10], "values": [1, 2]}},
    events={"dose[age]": {"at": ["2024-06-01", 200], "set": {"x[age]": 1}}},
)


@pytest.mark.parametrize("name", [*entries("models"), "aged"])
def test_any_model_is_saved_whole_and_typeset(name, tmp_path):
    model = AGED if name == "aged" else load_model(name)
    model.save(tmp_path / "saved.toml")
    again = load_model(tmp_path / "saved.toml")
    assert again.system.file == model.system.file and again.system.rates == model.system.rates
    latex = model._repr_latex_()
    assert latex.count("{dt}") == len(model.system.file.equations) and not re.search(r"\\text\{[^}]* [-+*/] ", latex)


def test_saving_replaces_only_what_it_wrote(tmp_path):
    (mine := tmp_path / "mine.toml").write_text("# mine")
    with pytest.raises(InputError, match="overwrite=True"):
        AGED.save(mine)
    assert mine.read_text() == "# mine"
    AGED.save(mine, overwrite=True)
    load_model("sir").save(mine)
    assert load_model(mine).name == "sir"
    with pytest.raises(InputError, match=r"ends in \.toml"):
        AGED.save(tmp_path / "model.py")


def test_equations_keep_their_brackets_and_users_text_stays_text():
    model = Model(
        parameters={
            "lambda": 1,
            "b": {"value": 2, "label": r"$\href{x}{y}$"},
            "c": {"value": 2e-7, "label": r"$\hat c$"},
        },
        states={"x_1": 1},
        equations={"x_1": "-(lambda + b) * x_1 - (b - c) ^ 2 / x_1 - (b - 1) * -c"},
    )
    latex = model._repr_latex_()
    assert r"-\left(\lambda + b\right)\,x_{1} - \frac{{\left(b - {\hat c}\right)}^{2}}{x_{1}}" in latex
    assert (
        r"\left(b - 1\right)\,\left(-{\hat c}\right)" in latex and r"2 \times 10^{-7}" in latex and "href" not in latex
    )
    run = simulate(Model(name="<b>", states={"x": 1}, equations={"x": "x^2"}), times=[0.5])
    assert "&lt;b&gt;" in run._repr_html_() and "none failed" in run._repr_html_()


def test_symbols():
    expected = {
        "beta_h": r"\beta_{h}",
        "R0": "R_{0}",
        "T_mean": r"T_{\mathrm{mean}}",
        "β": r"\beta",
        "lambda_": r"\lambda",
    }
    expected |= {"new_h": r"\mathrm{new}_{h}", "burden": None, "peak_infected": None, "_x": None, "x__y": None}
    assert {name: symbol(name) for name in expected} == expected
    for name in "alpha1_v", "Lambda_h", "µ_µ", "x_1_2", "a_Ж", "Ж", "x_٣", "I_":
        assert (tex := symbol(name)) is None or MathTextParser("path").parse(f"${tex}$").width > 0


def test_a_name_or_a_path_stands_for_a_model(tmp_path):
    load_model("sir").save(path := tmp_path / "m.toml")
    for model in "sir", path, str(path):
        assert odesweep.r0(model) == pytest.approx(3)
        assert simulate(model, times=[0])["S"][0, 0] == 999
        assert odesweep.threshold(model, "beta")["value"].item() == pytest.approx(0.1)
    assert pickle.loads(pickle.dumps(odesweep.as_function(path, "R0", ["beta"])))([0.5]) == pytest.approx(5)
    assert odesweep.sensitivity("sir", "R0")["gamma"].item() == pytest.approx(-1)
    assert odesweep.gradient("sir", "final(t * beta)", end=10)["beta"].item() == 10
    with pytest.raises(InputError, match="is a study"):
        odesweep.r0("sir-prcc")
    with pytest.raises(InputError, match="Did you mean 'sir'"):
        odesweep.r0("SIR")
    with pytest.raises(InputError, match="from_function"):
        simulate(lambda t, y: y, times=[1])


def test_a_simulation_as_pandas_and_xarray():
    run = simulate(AGED, pd.DataFrame({"k[old]": [0.2, 0.4], "x[young]": [1, 3]}, index=["p", "q"]), [0, 2])
    table, data = run.to_pandas(), run.to_xarray()
    assert list(table) == ["date", "x[young]", "x[old]", "status-values", "status"]
    assert table.loc[("q", 2), "x[old]"] == pytest.approx(np.exp(-0.8)) == data["x"].sel(draw="q", time=2, age="old")
    assert table.loc[("p", 2), "date"] == pd.Timestamp("2024-03-01") == data["date"][1].values
    assert table.attrs["units"] == {"x[young]": "people", "x[old]": "people", "time": "day"}
    assert data["x_initial[young]"].values.tolist() == [1, 3] and data["k[old]"].attrs == {"units": "1/day"}
    assert list(run.to_pandas("k")["k[old]"]) == [0.2, 0.2, 0.4, 0.4]


@pytest.fixture
def stored(tmp_path):
    vary = {"k": {"spread": 0.5}, "x[old]": {"uniform": [1, 2]}}
    study = {"model": AGED, "time": {"end": 4, "every": 2}, "vary": vary, "design": {"draws": 500}}
    study |= {"outputs": {"end": "final(x[old])"}, "keep": {"trajectories": ["x"]}, "scenarios": {"still": {"k": 0}}}
    return write(tmp_path, study)


def test_an_ensemble_as_pandas(stored):
    with open_ensemble(stored) as ensemble:
        parameters, table = pd.DataFrame(ensemble.parameters), ensemble.to_pandas()
        assert parameters.shape == (500, 3) and "k" in ensemble.parameters and ensemble.parameters.get("no") is None
        assert list(table) == ["k[young]", "k[old]", "x_initial[old]", "end", "status"]
        assert np.allclose(table["end"], parameters["x[old]"] * np.exp(-4 * parameters["k[old]"]))
        long = ensemble.to_pandas("x", "end", scenario="still", draws=slice(10, 20))
        assert long.shape == (30, 5) and long.loc[(12, 4), "x[old]"] == pytest.approx(parameters["x[old]"][12])
        assert "500, of which none failed" in ensemble._repr_html_()
        with pytest.raises(InputError, match="Did you mean 'end'"):
            ensemble.to_pandas("ends")
        with pytest.raises(InputError, match="Did you mean 'still'"):
            ensemble.to_xarray(scenario="stil")
    assert "closed" in ensemble._repr_html_()
    with pytest.raises(InputError, match="is closed"):
        ensemble.to_pandas()


def test_an_origin_gives_no_dates_in_a_unit_of_unknown_length():
    model = Model(origin="2024-01-01", time_unit="generation", states={"x": 1}, equations={"x": 0})
    assert list(simulate(model, times=[1]).to_pandas()) == ["x", "status"]


def test_no_varied_name_is_lost_to_another():
    model = Model(parameters={"status": 1, "x_initial": 1}, states={"x": 1}, equations={"x": 0})
    data = simulate(model, {"x": [1], "status": [2], "x_initial": [3]}, [0]).to_xarray()
    assert [data[name].item() for name in ("x_initial-values", "status-values", "x_initial", "status")] == [1, 2, 3, 0]


@pytest.mark.parametrize("lazy", [False, True])
def test_an_ensemble_as_xarray(stored, lazy, monkeypatch):
    monkeypatch.setattr(export, "READ_AT_ONCE", 0 if lazy else 2**30)
    with open_ensemble(stored) as ensemble:
        data, part = ensemble.to_xarray(), ensemble.to_xarray("x[old]")
    assert data["x"].dims == ("draw", "time", "age") and data["x"].variable._in_memory != lazy
    assert data["x"].attrs["units"] == "people" and data["time"].attrs["units"] == "day"
    some = pickle.loads(pickle.dumps(data)).isel(draw=[7, 3, 3]).sel(time=4, age="old")
    assert np.allclose(some["x"], some["x_initial[old]"] * np.exp(-4 * some["k"])) and np.allclose(
        some["x"], some["end"]
    )
    assert (part["x[old]"][::-1, [0, 2]] == data["x"][::-1, [0, 2], 1]).all()
    if lazy:
        write(stored.parent, sir_study())
        with pytest.raises(InputError, match="was replaced"):
            data["end"].load()


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.h5")), ids=lambda file: file.name)
def test_files_of_every_format_convert(file):
    with open_ensemble(file) as ensemble:
        table, data = ensemble.to_pandas(), ensemble.to_xarray()
        assert len(table) == data.sizes["draw"] == ensemble.draws
        for name, values in ensemble.outputs.items():
            assert np.array_equal(table[name], values[:], equal_nan=True)
