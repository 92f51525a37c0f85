"""The sections [r0], [equilibria], [threshold] and [sensitivity], and the functions behind them."""

import numpy as np
import pandas as pd
import pytest
from helpers import contents, epidemic, invoke, one_state, saturated_treatment, sir_study, write

import odesweep
from odesweep import InputError, ResultWarning, run_study
from odesweep.engine.model.files import entries
from odesweep.studies.commands.loading import load_study, wanted_analyses

STILL = {"time": None, "keep": None, "prcc": None, "outputs": None}


def test_prcc_of_r0_needs_no_time(tmp_path, no_figures):
    study = sir_study(**STILL | {"outputs": {"R0": "R0", "herd": "1 - 1 / R0"}, "prcc": {}, "r0": {}})
    tables = run_study(study, tmp_path)
    parameters, outputs, *_ = contents(tmp_path)
    r0 = parameters["beta"] / parameters["gamma"]
    np.testing.assert_allclose([outputs["R0"], outputs["herd"]], [r0, 1 - 1 / r0], rtol=1e-14)
    np.testing.assert_allclose(tables["r0"][["baseline", "median", "above_1"]], [[3, np.median(r0), 1]])
    assert list(np.sign(tables["prcc"]["prcc"])) == [1, -1, 1, -1]


def test_a_declared_r0_wins(tmp_path):
    study = {"model": one_state("-x", R0=7), "vary": {"x": {"spread": 0.1}}, "outputs": {"a": "2 * R0"}}
    np.testing.assert_array_equal(contents(write(tmp_path, study))[1]["a"], 14)


def test_draws_without_an_endemic_equilibrium_are_marked(tmp_path, no_figures):
    study = {"model": saturated_treatment(tau=0), "vary": {"beta": {"uniform": [0.05, 0.25]}}, "design": {"draws": 40}}
    with pytest.warns(ResultWarning) as caught:
        tables = run_study(study | {"outputs": {"ill": "endemic(I) > 5"}, "equilibria": {}}, tmp_path)
    assert any("10 of 40 draws (25 %) failed with status 9" in str(each.message) for each in caught)
    parameters, outputs, *_, status = contents(tmp_path)
    np.testing.assert_array_equal([status == 9, np.isnan(outputs["ill"])], [parameters["beta"] < 0.1] * 2)
    stability = tables["equilibria-stability"]
    assert stability[["baseline", "found", "stable"]].to_numpy().tolist() == [["unstable", 40, 10], ["stable", 30, 30]]
    np.testing.assert_allclose(stability["growth"], [0.4, -0.4])


def test_sign_and_rank_across_the_design(tmp_path, no_figures):
    model = one_state("-x", a=0.75, b=2.0, c=1.0)
    study = {"model": model, "vary": {"a": {"uniform": [-1, 3]}}, "design": {"draws": 200}, "sensitivity": {}}
    table = run_study(study | {"outputs": {"y": "exp(a) * b^2 * c"}}, tmp_path)["sensitivity"].set_index("parameter")
    np.testing.assert_allclose(table["index"], [0.75, 2, 1])
    np.testing.assert_allclose(table["sign_holds"], [0.75, 1, 1])
    np.testing.assert_allclose(table["rank_holds"], [0.5, 0.75, 0.5])


def test_the_diagram_follows_a_fold(tmp_path, no_figures):
    study = {"model": saturated_treatment(), "threshold": {"parameter": "beta", "range": [0.1, 1]}}
    tables = run_study(study, tmp_path)
    points = tables["threshold-diagram"]
    healthy, ill = (points[points["kind"] == kind] for kind in ("disease-free", "endemic"))
    I = ill["shown"]
    np.testing.assert_allclose(ill["value"], (0.1 + 0.6 / (1 + 0.02 * I)) / (1 - I / 1000), rtol=1e-8)
    np.testing.assert_allclose(ill["state S"] + I, 1000)
    np.testing.assert_allclose(I[ill["fold"]], [_fold()], rtol=1e-7)
    away = ill[~ill["fold"] & (I > 0)]
    np.testing.assert_array_equal(away["stable"], away["shown"] > _fold())
    assert (healthy["stable"] == (healthy["value"] < 0.7 + 1e-9)).all()
    assert ill["branch"].nunique() == 1 and ill["value"].max() > 0.999


def _fold():
    """Where the slope of beta(I) is zero: 0.1 u^2 + 1.2 u - 12.6 = 0, with u = 1 + 0.02 I."""
    return (np.roots([0.1, 1.2, -12.6]).max() - 1) / 0.02


def test_the_diagram_without_a_threshold_has_hysteresis(tmp_path, no_figures):
    flow = "g + I^2 / (1 + I^2) - 0.55 * I"
    model = epidemic({"I": flow}, {"I": 1}, {"I": "I^2 / (1 + I^2)"}, g=0.05)
    with pytest.warns(ResultWarning, match="no value of g"):
        points = run_study({"model": model, "threshold": {"parameter": "g", "range": [0.01, 0.2]}}, tmp_path)[
            "threshold-diagram"
        ]
    I = points["shown"]
    np.testing.assert_allclose(points["value"], 0.55 * I - I**2 / (1 + I**2), atol=1e-9)
    folds = I[points["fold"]]
    np.testing.assert_allclose(2 * folds / (1 + folds**2) ** 2, [0.55, 0.55], rtol=1e-7)
    assert points["branch"].nunique() == 1


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in entries("studies")
        if "prcc" not in name and not name.endswith(("-control", "-immigration", "-fit", "-paper"))
    ],
)
@pytest.mark.slow
def test_catalog_studies_run_and_are_analysed_again_alike(name, tmp_path, request):
    count = 16 if "year" in name or "-age-" in name else 4 if "seasonal" in name else 60
    draws = ("--draws", 480 if "sobol" in name else count) if load_study(name).varied else ()
    draws = ("--draws", 16) if "control" in name else draws
    assert (done := invoke("run", name, "--out", tmp_path, *draws)).exit_code == 0, done.output
    before = {path.name: path.read_bytes() for path in tmp_path.glob("*.csv")}
    request.getfixturevalue("no_figures")  # they have been drawn once
    assert invoke("analyze", tmp_path, "--threads", 1).exit_code == 0
    assert before == {path.name: path.read_bytes() for path in tmp_path.glob("*.csv")}
    for section in wanted_analyses(load_study(name).file):
        assert f"{section}.csv" in before and list(tmp_path.glob(f"{section}-*.png"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": one_state("-x", beta=1, gamma=1), "r0": {}}, r"at r0: .* need an \[infection\]"),
        ({"model": "malaria-seasonal", "vary": None, "design": None, "outputs": {"a": "R0"}}, "depends on time"),
        ({"outputs": {"a": "endemic(I * t)"}}, "has no time"),
        ({"threshold": {"parameter": "bta"}}, "Did you mean 'beta'"),
        ({"threshold": {"parameter": "S"}}, "is a formula"),
        ({"threshold": {"parameter": "beta", "range": [2, 1]}}, "not a range"),
        ({"threshold": {"parameter": "beta", "show": "R"}}, "no value on a branch"),
        ({"sensitivity": {}}, "nothing to differentiate"),
        ({"sensitivity": {"outputs": ["R0"]}}, r"Name it in \[outputs\]"),
        ({"sensitivity": {"trajectories": ["I"]}}, "time span"),
        ({"vary": None, "r0": {}}, "nothing varies"),
        ({"vary": None, "design": None, "outputs": {"a": "R0"}, "prcc": {}}, "parameters that vary"),
    ],
)
def test_bad_sections_are_refused_before_computing(changes, message, no_compiling):
    with pytest.raises(InputError, match=message):
        load_study(sir_study(**STILL | changes))


def test_bad_arguments():
    sir = odesweep.load_model("sir")
    for call, message in [
        (lambda: odesweep.gradient(sir, "integral(I)"), "end="),
        (lambda: odesweep.gradient(sir, "I", end=5), "changes with time"),
        (lambda: odesweep.gradient(sir, "I", end=5, times=[1]), "both"),
        (lambda: odesweep.gradient(sir, "final(I)", end=-5), "not after"),
        (lambda: odesweep.sensitivity(sir, 3), "formula is needed"),
        (lambda: odesweep.sensitivity(sir, "R0", mode="back"), "Choose"),
        (lambda: odesweep.equilibrium(sir, kind="steady"), "Choose"),
        (lambda: odesweep.r0(3), "a catalog name or a path"),
        (lambda: odesweep.threshold(sir, "beta", range=(1, 1)), "not a range"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


def test_rows_keep_the_labels_of_a_dataframe():
    model, draws = saturated_treatment(), pd.DataFrame({"beta": [0.8, 0.9]}, ["low", "high"])
    for table in (
        odesweep.sensitivity(model, "R0", draws),
        odesweep.equilibrium(model, draws),
        odesweep.threshold(model, "gamma", draws),
    ):
        assert list(table.index) == ["low", "high"]
