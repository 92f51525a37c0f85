"""Global sensitivity against analytic indices and against SALib called directly."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import contents, invoke, one_state, sir_study, study_file, write
from SALib.analyze import fast, morris, pawn, sobol
from SALib.sample import fast_sampler
from SALib.sample import morris as morris_sampler
from SALib.sample import sobol as sobol_sampler
from SALib.util import read_param_file, scale_samples

from odesweep import InputError, Model, ResultWarning, as_function, load_model, run_study
from odesweep.studies.commands.loading import load_study

pytestmark = pytest.mark.filterwarnings(
    "ignore:The sample is small", "ignore:FAST confidence", "ignore:. is varied, but nothing"
)

ISHIGAMI = one_state("sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)", 0, a=0, b=0, c=0)
PROBLEM = {"num_vars": 3, "names": ["a", "b", "c"], "bounds": [[-np.pi, np.pi]] * 3}
S1, ST = [0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]


def ishigami(section, settings=None, problem=PROBLEM, **design):
    study = {"model": ISHIGAMI, "time": {"end": 1, "every": 0.5}, "vary": problem, "outputs": {"y": "final(x)"}}
    return study | {"design": {"method": section} | design, section: settings or {}}


def stored(path):
    parameters, outputs, *_ = contents(path)
    return np.column_stack(list(parameters.values())), outputs["y"]


def covers(table, key, true):
    return ((table[f"{key}_low"] <= true) & (true <= table[f"{key}_high"])).all()


@pytest.mark.parametrize(("second", "groups"), [(True, None), (False, ["p", "q", "p"])])
def test_sobol_is_salibs(second, groups, tmp_path, no_figures):
    problem = PROBLEM | {"groups": groups}
    tables = run_study(ishigami("sobol", {"second_order": second}, problem, samples=4096), tmp_path)
    x, y = stored(tmp_path)
    np.testing.assert_allclose(x, sobol_sampler.sample(dict(problem), 4096, calc_second_order=second, seed=0), 0, 1e-14)
    theirs, table = sobol.analyze(problem, y, second, num_resamples=300, seed=1), tables["sobol"]
    for key in "S1", "ST":
        np.testing.assert_allclose(table[key], theirs[key], atol=1e-12)
        np.testing.assert_allclose(table[f"{key}_high"] - table[key], theirs[f"{key}_conf"], rtol=0.15)
    if second:
        pairs, upper = tables["sobol-pairs"], np.triu_indices(3, 1)
        np.testing.assert_allclose([table["S1"], table["ST"]], [S1, ST], atol=0.01)
        np.testing.assert_allclose(pairs["S2"], theirs["S2"][upper], atol=1e-12)
        np.testing.assert_allclose(pairs["S2_high"] - pairs["S2"], theirs["S2_conf"][upper], rtol=0.15)
        assert covers(pairs, "S2", [0, 0.2437, 0])
    else:
        assert list(table["parameter"]) == ["p", "q"] and covers(table, "S1", [0.5576, 0.4424])


def test_sobols_g_function_over_time(tmp_path):
    weights = np.array([0, 1, 4.5, 9, 99])
    rate = " * ".join(f"(abs(4 * p{j} - 2) + {a}) / {1 + a}" for j, a in enumerate(weights))
    study = ishigami("sobol", samples=8192) | {"model": one_state(rate, 0, **{f"p{j}": 0.5 for j in range(5)})}
    study |= {"vary": {f"p{j}": {"uniform": [0, 1]} for j in range(5)}, "keep": {"trajectories": ["x"]}}
    tables, parts = run_study(study, tmp_path), 1 / 3 / (1 + weights) ** 2
    whole = np.prod(1 + parts) - 1
    np.testing.assert_allclose(tables["sobol"]["S1"], parts / whole, atol=0.005)
    np.testing.assert_allclose(tables["sobol"]["ST"], parts * (whole + 1) / (1 + parts) / whole, atol=0.005)
    assert list(tables["sobol-time"]["time"].unique()) == [0.5, 1]
    np.testing.assert_allclose(tables["sobol-time"]["ST"][:5], tables["sobol"]["ST"], rtol=1e-9)
    widths = tables["sobol-convergence"].query("parameter == 'p0'").eval("ST_high - ST")
    assert widths.iloc[-1] == pytest.approx(widths.iloc[-3] / 2, rel=0.1)
    assert {f"sobol-{kind}.png" for kind in ("bars-y", "convergence-y", "time-x")} <= {
        p.name for p in tmp_path.iterdir()
    }


def test_morris_is_salibs(tmp_path, no_figures):
    table = run_study(ishigami("morris", samples=200, levels=6), tmp_path)["morris"]
    x, y = stored(tmp_path)
    np.testing.assert_allclose(x, morris_sampler.sample(dict(PROBLEM), 200, 6, seed=0), 0, 1e-14)
    theirs = morris.analyze(dict(PROBLEM), x, y, num_levels=6, seed=0)
    np.testing.assert_allclose(table[["mu_star", "mu", "sigma"]].T, [theirs[key] for key in ("mu_star", "mu", "sigma")])


def test_morris_effects_of_a_linear_output_are_its_slopes_times_the_ranges(tmp_path, no_figures):
    table = run_study(ishigami("morris", samples=10) | {"outputs": {"y": "2 * a - b"}, "time": None}, tmp_path / "a")
    np.testing.assert_allclose(table["morris"]["mu"], [4 * np.pi, -2 * np.pi, 0], atol=1e-12)


def test_efast(tmp_path, no_figures):
    table = run_study(ishigami("fast", samples=1025, harmonics=6), tmp_path)["fast"]
    x, y = stored(tmp_path)
    np.testing.assert_allclose(x[:3075], fast_sampler.sample(dict(PROBLEM), 1025, 6, seed=0), 0, 1e-14)
    theirs = [fast.analyze(PROBLEM, part, 6, num_resamples=2) for part in np.split(y, 4)]
    for key, true in ("S1", S1), ("ST", ST):
        np.testing.assert_allclose(table[key], np.mean([each[key] for each in theirs], 0), atol=1e-12)
        np.testing.assert_allclose(table[key], true, atol=0.03)


def test_pawn_and_derivatives_on_a_stored_hypercube(tmp_path, no_figures):
    study = ishigami("pawn", method="lhs", draws=20_000)
    run_study({key: value for key, value in study.items() if key != "pawn"}, tmp_path)
    made = (tmp_path / "ensemble.h5").stat().st_mtime_ns
    tables = run_study(study | {"pawn": {"draws": 2000}, "dgsm": {}}, tmp_path)
    x, y = stored(tmp_path)
    assert made == (tmp_path / "ensemble.h5").stat().st_mtime_ns
    np.testing.assert_allclose(tables["pawn"]["median"], pawn.analyze(PROBLEM, x[:2000], y[:2000])["median"])
    nu = np.array([(1 + 0.2 * np.pi**4 / 5 + 0.01 * np.pi**8 / 9) / 2, 24.5, 0.08 * np.pi**6 / 7])
    np.testing.assert_allclose(tables["dgsm"]["nu"], nu, rtol=0.03)
    assert covers(tables["dgsm"], "bound", 4 * nu / 13.8446)


@pytest.mark.parametrize(
    "spec",
    [{"normal": [1, 2]}, {"gamma": [3, 1]}, {"triangular": [0, 1, 4]}, {"weibull": [2, 1]}],
)
def test_the_derivative_bound_is_above_the_total_index_and_near_it(spec, tmp_path, no_figures):
    study = {"model": ISHIGAMI, "vary": {"a": spec}, "design": {"draws": 4000}, "outputs": {"y": "3 * a"}, "dgsm": {}}
    assert 0.99 < run_study(study, tmp_path)["dgsm"]["bound"][0] < (1.01 if "normal" in spec else 1.5)


def test_the_derivative_bound_of_a_loguniform_parameter(tmp_path, no_figures):
    study = {"model": ISHIGAMI, "vary": {"a": {"loguniform": [1, 9]}}, "outputs": {"y": "log(a)"}, "dgsm": {}}
    assert run_study(study, tmp_path)["dgsm"]["bound"][0] == pytest.approx(12 / np.pi**2, rel=1e-3)


def test_a_small_sample_is_pointed_out(tmp_path, no_figures):
    with pytest.warns(ResultWarning, match=r"sample is small for y.*times the 320 model runs"):
        run_study(ishigami("sobol", draws=500), tmp_path)


@pytest.mark.parametrize("method", ["sobol", "morris", "fast"])
def test_a_constant_output_is_reported(method, tmp_path, no_figures):
    with pytest.warns(ResultWarning, match="k is constant"):
        tables = run_study(ishigami(method, draws=2000) | {"outputs": {"k": "sin(a)^2 + cos(a)^2", "y": "a"}}, tmp_path)
    assert set(tables[method]["output"]) == {"y"} and not tables[method].isna().any(axis=None)


def test_failed_draws_shift_no_rows(tmp_path, no_figures):
    study = ishigami("sobol", samples=4096) | {"outputs": {"y": "a + 2 * b + min(0, sqrt(c + 3.1))"}}
    with pytest.warns(ResultWarning) as caught:
        table = run_study(study, tmp_path / "few")["sobol"]
    assert any("samples have a failed draw" in str(each.message) for each in caught)
    np.testing.assert_allclose(table["ST"], [0.2, 0.8, 0], atol=0.01)
    with pytest.warns(ResultWarning) as caught:
        assert "sobol" not in run_study(study | {"outputs": {"y": "sqrt(a)"}}, tmp_path / "many")
    assert any("No indices" in str(each.message) for each in caught)


@pytest.mark.parametrize("method", ["sobol", "morris", "fast"])
def test_shards_make_the_same_design(method, tmp_path, no_figures):
    changes = {"design": {"method": method, "draws": 600}, "prcc": None}
    path = study_file(tmp_path, **changes)
    for shard in "2/3", "0/3", "1/3":
        assert invoke("run", path, "--out", tmp_path / "a", "--shard", shard).exit_code == 0
    assert invoke("merge", tmp_path / "a").exit_code == 0
    np.testing.assert_equal(contents(tmp_path / "a"), contents(write(tmp_path, sir_study(**changes))))
    assert "model runs: " in invoke("check", path).output
    assert load_study(tmp_path / "a").draws == load_study(path).draws <= 600


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (ishigami("sobol", method="lhs"), r'\[sobol\] cannot use the draws of method = "lhs"'),
        (ishigami("prcc", method="sobol"), "cannot use the draws"),
        (ishigami("bands", method="morris"), "cannot use the draws"),
        (ishigami("sobol", {"second_order": True}, second_order=False), "second_order = false"),
        (ishigami("sobol", samples=1000), "512 or 1024"),
        (ishigami("sobol", samples=64, draws=64), "make 320 draws"),
        (ishigami("sobol", levels=4), 'belongs to method = "morris"'),
        (ishigami("sobol", samples=2**29), "limit"),
        (ishigami("sobol", groups={"g": ["a", "z"]}), "z is not varied"),
        (ishigami("sobol", correlations=[["a", "b", 0.5]]), 'belongs to method = "lhs"'),
        (ishigami("fast", samples=100), "at least 129 samples"),
        (ishigami("morris", problem=PROBLEM | {"dists": ["unif", "norm", "unif"]}), "b is unbounded"),
        (ishigami("sobol", problem=PROBLEM | {"dists": ["unif", "normal", "unif"]}), "Did you mean 'norm'"),
        (ishigami("sobol", problem=PROBLEM | {"num_vars": 2}), "do not match"),
    ],
)
def test_what_does_not_fit_is_refused(study, message, no_compiling):
    with pytest.raises(InputError, match=message):
        load_study(study)


def test_salibs_distributions_mean_the_same():
    dists = ["unif", "logunif", "norm", "lognorm", "triang", "truncnorm", "weibull"]
    bounds = [[1, 2], [1, 9], [3, 2], [0.5, 0.2], [1, 5, 0.25], [0, 4, 1, 2], [2, 3]]
    problem = {"num_vars": 7, "names": dists, "bounds": bounds, "dists": dists}
    plan = load_study({"model": one_state("-x", **dict.fromkeys(dists, 1)), "vary": problem, "outputs": {"y": "unif"}})
    p = np.linspace(0.01, 0.99, 9)
    theirs = scale_samples(np.tile(p[:, None], 7), dict(problem))
    np.testing.assert_allclose(np.transpose([each.quantiles(p) for each in plan.varied.values()]), theirs, rtol=1e-9)


@pytest.mark.parametrize("mark", [" ", ",", "\t"])
def test_a_parameter_file(mark, tmp_path):
    (path := tmp_path / "p.txt").write_text("a -1.5 2 g unif\nb 0 1 NA norm\nc 1e-3 5 g unif\n".replace(" ", mark))
    plan, theirs = load_study(ishigami("sobol", problem=path)), read_param_file(str(path))
    assert [list(each.arguments) for each in plan.varied.values()] == theirs["bounds"]
    assert plan.file.design.groups == {"g": ["a", "c"]} and plan.varied["b"].family == "normal"
    path.write_text("a 0 1\nb 0 one\n")
    with pytest.raises(InputError, match="line 2"):
        load_study(ishigami("sobol", problem=path))


def test_a_model_as_a_function():
    f = pickle.loads(pickle.dumps(as_function(ISHIGAMI, "final(x)", PROBLEM, end=1)))
    a, b, c = (x := np.random.default_rng(0).uniform(-3, 3, (50, 3))).T
    np.testing.assert_allclose(f(x), np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a), atol=1e-12)
    assert f(x[4]) == f(x)[4]
    both = as_function(load_model("sir"), ["R0", "sqrt(beta - 1)"], ["beta"], {"gamma": 0.5})
    with pytest.warns(ResultWarning, match="1 of 2 draws"):
        np.testing.assert_allclose(both([[2], [0.5]]), [[4, 1], [1, np.nan]])
    with pytest.raises(InputError, match="3 columns: a, b, c"):
        f(x.T)
    with pytest.raises(InputError, match="needs a time span"):
        as_function(Model(states={"x": 1}, equations={"x": "-x"}), "final(x)", ["x"])


def test_pawn_treats_ties_at_either_end_alike(tmp_path, no_figures):
    a, b, c = np.random.default_rng(0).random((3, 4000))
    design = {"method": "table", "values": {"a": 1.0 * (a < 0.08), "b": 1.0 * (b > 0.08), "c": c}}
    study = {"model": one_state("0", a=0, b=0, c=0), "design": design, "outputs": {"y": "10 * (a - b) + c"}, "pawn": {}}
    with pytest.warns(ResultWarning, match="assumes independent"):
        largest = run_study(study, tmp_path)["pawn"]["maximum"]
    assert largest[0] == pytest.approx(largest[1], abs=0.1) and largest[0] > 0.5


def test_the_interval_of_a_distance_stops_at_zero(tmp_path, no_figures):
    study = ishigami("pawn", method="lhs", draws=2000) | {"outputs": {"y": "a + 1e-9 * (b + c)"}}
    table = run_study(study, tmp_path)["pawn"]
    assert table["median_low"][0] > 0.5
    assert table["median_low"][1:].tolist() == [0, 0]


def test_a_function_reads_labels_or_refuses_them():
    f = as_function(one_state("0", a=0, b=0), "a - b", ["a", "b"])
    assert f(pd.Series({"b": 1, "a": 5})) == f(pd.DataFrame({"b": [1], "a": [5]}))[0] == 4
    with pytest.raises(InputError, match="nothing is labelled a"):
        f(pd.DataFrame({"b": [1], "A": [5]}))


def test_states_that_never_rise_clear_of_atol_are_reported(tmp_path, no_figures):
    model = Model(parameters={"k": 1e-12}, states={"A": 0, "B": 0}, equations={"A": "k - A", "B": "A - B"})
    assert as_function(model, "1e12 * final(B)", ["k"], end=5)([1e-12]) == pytest.approx(1 - 6 * np.exp(-5), rel=1e-6)
    floored = {"solver": {"atol": 1e-9}, "accuracy": False}
    with pytest.warns(ResultWarning, match="A, B stays too small"):
        run_study({"model": model, "time": {"end": 5}, "outputs": {"y": "1e12 * final(B)"}} | floored, tmp_path / "a")
    with pytest.warns(ResultWarning, match="y is too near 0"):
        run_study(
            {"model": one_state("-x"), "time": {"end": 50}, "outputs": {"y": "final(x)"}} | floored, tmp_path / "b"
        )
    with pytest.warns(ResultWarning, match="too small"):
        as_function(model, "final(B)", ["k"], end=5, atol=1e-9)
