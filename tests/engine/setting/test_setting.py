"""Starts, tuning and comparisons, against closed forms and SciPy."""

import numpy as np
import pytest
from helpers import SEASONAL, contents, write
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from odesweep import InputError, Model, ResultWarning, open_ensemble, run_study
from odesweep.engine.compute.gradient import Differentiator
from odesweep.kernels.status import Status
from odesweep.studies.commands.loading import load_study

pytestmark = pytest.mark.usefixtures("no_figures")

SIRS = {
    "parameters": {"beta": 0.4, "gamma": 0.1, "w": 0.02, "N": 1000},
    "states": {"S": "N - I", "I": 1, "R": 0, "C": 0},
    "definitions": {"new": "beta * S * I / N"},
    "equations": {"S": "w * R - new", "I": "new - gamma * I", "R": "gamma * I - w * R", "C": "new"},
    "infection": {"compartments": ["I"], "new": {"I": "new"}},
}
TUNE = {"beta": {"so_that": "endemic(I / N)", "equals": "prevalence", "within": [0.01, 5]}}


def policy(**changes):
    study = {
        "model": SIRS,
        "time": {"end": 200, "initial": "endemic"},
        "vary": {"gamma": {"uniform": [0.08, 0.12]}, "prevalence": {"uniform": [0.001, 0.13]}},
        "design": {"draws": 40},
        "tune": TUNE,
        "scenarios": {"nets": {"beta": "0.7 * beta"}},
        "outputs": {"burden": "integral(I)", "saved": "averted(burden, nets)"},
    }
    return {key: value for key, value in (study | changes).items() if value is not None}


def tuned_beta(gamma, prevalence, w=0.02):
    return gamma / (1 - prevalence * (gamma + w) / w)


def sirs(y0, end, beta, gamma, w=0.02, start=0):
    """S, I, R and the integral of I."""

    def f(t, y):
        new = beta * y[0] * y[1] / 1000
        return [w * y[2] - new, new - gamma * y[1], gamma * y[1] - w * y[2], y[1]]

    return solve_ivp(f, (start, end), [*y0, 0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def saved(gamma, prevalence, w=0.02):
    beta, i = tuned_beta(gamma, prevalence, w), 1000 * prevalence
    return 200 * i - sirs([1000 * gamma / beta, i, gamma * i / w], 200, 0.7 * beta, gamma, w)[3]


def solved(study, **values):
    plan = load_study(study)
    values, results = plan.solver.solve(plan.untuned(plan.baseline) | values, 1, plan.grid)
    return values, {
        x: dict(zip(plan.solver.solvers[x].names, y.outputs[:, 0], strict=True)) for x, y in results.items()
    }


def differences(study, name, inputs):
    """The gradient of an output at the baseline, and central differences of the whole study."""
    plan = load_study(study | {"solver": {"rtol": 1e-11}})
    base, row = plan.untuned(plan.baseline), list(plan.outputs).index(name)
    found = Differentiator.of_output(plan.setup, inputs, plan.file.outputs, name, plan.place).solve(base, 1, 1)
    assert found.status[0] == 0
    true = []
    for key in inputs:
        results = plan.solver.solve(base | {key: base[key] * np.array([1.0001, 0.9999])}, 2, plan.grid)
        true.append(np.subtract(*results.solved["baseline"].outputs[row]) / (2e-4 * base[key]))
    return found.gradient[:, 0], true


def test_a_policy_study_is_tuned_started_and_compared(tmp_path):
    sections = {"prcc": {}, "sensitivity": {"parameters": ["gamma", "prevalence", "w"]}, "bands": {}, "r0": {}}
    with pytest.warns(ResultWarning, match="burden is perfectly correlated|ranks of saved|not monotonic"):
        tables = run_study(policy(**sections, sweep={"prevalence": [0.02, 0.1]}), tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        gamma, prevalence, beta = (ensemble.parameters[name][:] for name in ("gamma", "prevalence", "beta"))
        assert beta == pytest.approx(tuned_beta(gamma, prevalence), rel=1e-7)
        assert ensemble.outputs["burden"][:] == pytest.approx(2e5 * prevalence, rel=2e-6)
        assert ensemble.outputs["saved"][:] == pytest.approx(list(map(saved, gamma, prevalence)), rel=2e-5)
        assert list(ensemble.scenarios["nets"].outputs) == ["burden"]
    assert set(tables["prcc"]["parameter"]) == {"gamma", "prevalence"}
    assert tables["r0-draws"]["R0"].to_numpy() == pytest.approx(beta / gamma)
    middle = {"gamma": 0.1, "prevalence": 0.0655, "w": 0.02}
    assert tables["tune"]["baseline"][0] == pytest.approx(tuned_beta(**middle))
    slopes = tables["sensitivity"].set_index(["output", "parameter"])["derivative"]
    for name, value in middle.items():
        true = (saved(**middle | {name: value * 1.0001}) - saved(**middle | {name: value * 0.9999})) / (2e-4 * value)
        assert slopes["saved", name] == pytest.approx(true, rel=1e-4)
    assert slopes["burden"].to_dict() == pytest.approx({"gamma": 0, "prevalence": 2e5, "w": 0}, abs=1)
    swept = tables["sweep"].query("output == 'saved'")["result"]
    assert swept.to_numpy() == pytest.approx([saved(0.1, 0.02), saved(0.1, 0.1)], rel=2e-5)


def test_a_draw_with_no_solution_has_its_own_status_and_the_rest_are_analysed(tmp_path):
    vary = {"gamma": {"uniform": [0.08, 0.12]}, "prevalence": {"uniform": [0.1, 0.3]}}
    with pytest.warns(ResultWarning) as caught:
        tables = run_study(policy(vary=vary, r0={}, equilibria={}, sensitivity={}), tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        true = tuned_beta(ensemble.parameters["gamma"][:], ensemble.parameters["prevalence"][:])
        possible = (true > 0) & (true <= 5)
        assert 5 < possible.sum() < 35 and (ensemble.status == np.where(possible, 0, Status.NOT_TUNED)).all()
        assert np.isnan(ensemble.parameters["beta"][:][~possible]).all()
    assert list(tables["r0-draws"]["draw"]) == list(np.flatnonzero(possible))
    messages = " ".join(str(each.message) for each in caught)
    assert "status 20" in messages and "The baseline cannot be tuned" in messages and "its target is 0.2" in messages


def test_with_no_draw_tuned_the_report_says_what_the_range_can_reach(tmp_path):
    with pytest.warns(ResultWarning) as caught:
        run_study(policy(vary={"prevalence": {"uniform": [0.5, 0.6]}}, r0={}, prcc={}), tmp_path)
    assert any("to 0.1633 over the range of beta" in str(each.message) for each in caught)


def test_tuned_draws_do_not_depend_on_the_chunks(tmp_path):
    study = policy(design={"draws": 700}, vary={"gamma": {"spread": 0.3}, "prevalence": {"uniform": [1e-4, 0.2]}})
    np.testing.assert_equal(*(contents(write(tmp_path / str(n), study, n)) for n in (1, 3)))


def test_two_parameters_are_tuned_together_and_gradients_follow():
    tune = TUNE | {"w": {"so_that": "endemic(R / N)", "equals": 0.4, "within": [1e-4, 1]}}
    values, _ = solved(study := policy(tune=tune), prevalence=0.05)
    assert (values["w"][0], values["beta"][0]) == pytest.approx((0.0125, 0.1 / 0.55), rel=1e-6)
    found, true = differences(study, "saved", ["gamma", "prevalence", "N"])
    assert found == pytest.approx(true, rel=1e-5)


def test_each_element_of_an_array_is_tuned_to_its_own_target():
    model = {
        "dimensions": {"age": 3},
        "parameters": {"b[age]": 0.5, "g": 0.1, "seen[age]": [0.1, 0.3, 0.5]},
        "states": {"I[age]": 0.01},
        "definitions": {"new[age]": "b[age] * (1 - I[age]) * sum(I) / 3"},
        "equations": {"I[age]": "new[age] - g * I[age]"},
        "infection": {"compartments": ["I"], "new": {"I[age]": "new[age]"}},
    }
    tune = {"b[age]": {"so_that": "endemic(I[age])", "equals": "seen[age]", "within": [0.001, 10]}}
    outputs = {"total[age]": "integral(I[age])", "less[age]": "averted(total[age], 'bed nets')"}
    study = policy(
        model=model, tune=tune, vary=None, design=None, outputs=outputs, scenarios={"bed nets": {"b": "b / 2"}}
    )
    values, results = solved(study)
    seen = np.array([0.1, 0.3, 0.5])
    assert [values[f"b[{i}]"][0] for i in (1, 2, 3)] == pytest.approx(0.1 * seen / (1 - seen) / 0.3, rel=1e-6)
    assert results["baseline"]["less[2]"] == pytest.approx(60 - results["bed nets"]["total[2]"], rel=1e-5)


def test_a_target_may_be_an_output_that_needs_solving():
    tune = {"beta": {"so_that": "top", "equals": 250, "within": [0.01, 3]}}
    study = policy(
        model="sir", tune=tune, time={"end": 400}, outputs={"top": "peak(I)"}, scenarios=None, vary=None, design=None
    )
    model = load_study(study).model
    n, gamma, i = model.parameters["N"], model.parameters["gamma"], model.states["I"]

    def peak(beta):
        return n - n * gamma / beta * (1 + np.log(beta * (n - i) / (gamma * n))) - 250

    assert solved(study)[0]["beta"][0] == pytest.approx(brentq(peak, gamma * 1.001, 3), rel=1e-5)


@pytest.mark.parametrize(
    ("so_that", "equals", "expected"),
    [
        ("sqrt(beta - 1.2345)", 1e-3, 1.234501),  # just beside where there is no answer
        ("-(beta - 0.777)^2", -1e-6, 0.776),  # under a hump between two points of the scan
        ("beta + 1e-30 * log((beta - 0.3) * (0.36 - beta))", 0.31, 0.31),  # in a narrow window
        ("beta - 2", 0, 2),
        ("beta", 5, 5),
        ("beta + (beta > 1)", 1.5, np.nan),  # a jump is no root
    ],
)
def test_hard_roots(so_that, equals, expected):
    tune = {"beta": {"so_that": so_that, "equals": equals, "within": [0.01, 5]}}
    values, _ = solved(policy(tune=tune, vary=None, design=None, time=None, scenarios=None, outputs={"x": "beta"}))
    assert values["beta"][0] == pytest.approx(expected, rel=1e-6, nan_ok=True)


def test_several_roots_are_reported_and_the_lowest_is_taken(tmp_path):
    tune = {"beta": {"so_that": "beta * (1 - beta)", "equals": "prevalence", "within": [0, 1]}}
    with pytest.warns(ResultWarning, match="More than one value"):
        run_study(policy(tune=tune, time=None, scenarios=None, outputs={"x": "beta * gamma"}), tmp_path)
    parameters = contents(tmp_path)[0]
    assert parameters["beta"] == pytest.approx(0.5 - np.sqrt(0.25 - parameters["prevalence"]), rel=1e-6)


def untuned(**changes):
    return policy(**{"tune": None, "vary": None, "design": None} | changes)


def test_a_scenario_changes_the_state_that_a_burn_in_reached():
    treat = {"I": "0.2 * I", "R": "R + 0.8 * I", "beta": "0.9 * beta"}
    outputs = {"burden": "integral(I)", "saved": "averted(burden, nets)", "first": "at(S, 10)"}
    study = untuned(time={"start": 10, "end": 100, "burn_in": 50}, scenarios={"nets": treat}, outputs=outputs)
    s, i, r, _ = sirs([999, 1, 0], 50, 0.4, 0.1)
    burdens = sirs([s, i, r], 90, 0.4, 0.1)[3], sirs([s, 0.2 * i, r + 0.8 * i], 90, 0.36, 0.1)[3]
    expected = {"burden": burdens[0], "saved": burdens[0] - burdens[1], "first": s}
    assert solved(study)[1]["baseline"] == pytest.approx(expected, rel=1e-5)
    found, true = differences(study, "saved", ["beta", "gamma", "N", "I"])
    assert found == pytest.approx(true, rel=1e-5)


def test_events_remember_the_burn_in():
    events = {
        "early": {"when": "x > 1", "once": True, "set": {"k": "2 * k"}},
        "late": {"when": "x > 5", "after": "wait", "set": {"y": "y + 100"}},
        "held": {"when": "x > 2", "set": {"y": "y + 10"}},
        "yearly": {"at": -5, "every": 5, "set": {"y": "y + 1"}},
    }
    model = {
        "parameters": {"k": 1, "wait": 9},
        "states": {"x": 0, "y": 0},
        "equations": {"x": "k", "y": "-1e-30 * y"},
        "events": events,
    }
    outputs = {"x": "final(x)", "area": "integral(y)", "count": "fired(yearly)", "saved": "averted(final(x), slow)"}
    study = untuned(model=model, time={"end": 4, "burn_in": 10}, outputs=outputs, scenarios={"slow": {"k": "k / 4"}})
    # x passes 1 at -9 and 5 at -7, so the late event comes at 2. The yearly one comes at -5 and 0, once each.
    assert solved(study)[1]["baseline"] == pytest.approx({"x": 27, "area": 12 * 4 + 200, "count": 1, "saved": 6})
    found, true = differences(study, "area", ["k", "wait"])
    assert found == pytest.approx([300, -100]) == true


def test_scenarios_leave_the_baselines_cycle_where_cycle_true_gives_each_its_own():
    study = untuned(
        model=SEASONAL, period=365, set={"b0": 2, "b1": 0.05, "w": 0.02}, scenarios={"nets": {"b0": "0.8 * b0"}}
    )
    study["outputs"] = {"first": "at(I, 0)", "last": "final(I)", "saved": "averted(integral(I), nets)"}
    own = solved(study | {"time": {"end": 365, "cycle": True}})[1]
    shared = solved(study := study | {"time": {"end": 365, "initial": "cycle"}})[1]
    long = solved(study | {"time": {"end": 365, "burn_in": 3650}})[1]
    assert own["nets"]["first"] == pytest.approx(own["nets"]["last"], rel=1e-5) != own["baseline"]["first"]
    assert shared["nets"]["first"] == shared["baseline"]["first"] == pytest.approx(own["baseline"]["first"], rel=1e-6)
    assert shared["baseline"] == pytest.approx(long["baseline"], rel=1e-4)
    found, true = differences(study, "saved", ["b0", "g"])
    assert found == pytest.approx(true, rel=1e-4)


def test_a_switch_at_the_start_is_not_a_part_of_the_equilibrium():
    model = SIRS | {"definitions": {"new": "beta * (1 - 0.3 * (t >= 0)) * S * I / N"}}
    study = untuned(model=model, scenarios=None, outputs={"burden": "integral(I)", "cases": "final(C)"})
    assert not load_study(study | {"scenarios": {"mda": {"I": "0.2 * I", "S": "S + 0.8 * I"}}}).warnings
    assert solved(study | {"tune": TUNE, "set": {"prevalence": 0.125}})[0]["beta"][0] == pytest.approx(0.4)
    assert solved(study)[1]["baseline"]["burden"] == pytest.approx(sirs([250, 125, 625], 200, 0.28, 0.1)[3], rel=1e-5)


def test_an_outbreak_from_the_disease_free_state():
    study = untuned(time={"end": 30, "initial": "disease-free"}, scenarios={"nets": {"I": 5, "S": "S - 5"}})
    assert solved(study)[1]["baseline"] == pytest.approx(
        {"burden": 0, "saved": -sirs([995, 5, 0], 30, 0.4, 0.1)[3]}, rel=1e-5
    )


def test_averted_follows_against_and_a_time_that_never_comes():
    scenarios = {"a": {"beta": 0.3}, "b": {"beta": 0.05, "against": "a"}}
    outputs = {"x": "averted(R0, b)", "share": "averted(R0, a) / R0", "never": "averted(first_time(I > 900), a)"}
    outputs["later"] = "averted(first_time(I > 100), b)"
    found = solved(untuned(time={"end": 100}, scenarios=scenarios, outputs=outputs))[1]["baseline"]
    assert found == pytest.approx({"x": 2.5, "share": 0.25, "never": 0, "later": -np.inf})


def test_a_draw_with_no_endemic_state_is_marked_and_r0_needs_no_start(tmp_path):
    study = untuned(vary={"beta": {"uniform": [0.05, 0.2]}}, design={"draws": 24})
    parameters, *_, status = contents(write(tmp_path / "a", study))
    assert (status == np.where(parameters["beta"] > 0.1, 0, Status.NO_ENDEMIC)).all()
    assert not contents(write(tmp_path / "b", study | {"outputs": {"R0": "R0"}}))[-1].any()


def test_control_and_fit_begin_in_the_setting(tmp_path):
    model = SIRS | {"controls": {"u": {"min": 0, "max": 0.5}}, "definitions": {"new": "(1 - u) * beta * S * I / N"}}
    control = {"running_cost": "I + 200 * u^2", "intervals": 100, "shared_draws": 4}
    study = policy(model=model, control=control, design={"draws": 4}, scenarios=None, outputs={"burden": "integral(I)"})
    tables = run_study(study, tmp_path / "control")
    assert tables["control"]["cost"][0] == pytest.approx(2e5 * 0.0655, rel=1e-5)
    with open_ensemble(tmp_path / "control") as ensemble:
        assert ensemble.control["none"]["cost"][:] == pytest.approx(ensemble.outputs["burden"][:], rel=1e-5)

    beta, times = tuned_beta(0.09, 0.1), [20, 40, 60, 80, 100]
    data = {"t": times, "I": [sirs([90 / beta, 100, 450], t, 0.7 * beta, 0.09)[1] for t in times]}
    model = SIRS | {"events": {"nets": {"at": 0, "set": {"beta": "0.7 * beta"}}}}
    fit = {"data": data, "observe": {"I": "I"}, "parameters": {"gamma": [0.05, 0.15], "prevalence": [0.02, 0.11]}}
    study = untuned(
        model=model, tune=TUNE, scenarios=None, outputs=None, fit=fit | {"starts": 8, "draws": 0, "origins": 0}
    )
    tables = run_study(study, tmp_path / "fit")
    assert tables["fit-tuned"]["value"].item() == pytest.approx(beta, rel=1e-5)
    assert tables["fit"]["estimate"].to_numpy() == pytest.approx([0.09, 0.1], rel=1e-5)


def test_sobol_ranks_what_is_averted(tmp_path):
    vary = {"gamma": {"uniform": [0.08, 0.12]}, "w": {"uniform": [0.01, 0.03]}, "cover": {"uniform": [0, 1]}}
    tune = {"beta": {"so_that": "R0", "equals": 3, "within": [0.1, 1]}}
    study = policy(vary=vary, tune=tune, design={"method": "sobol", "samples": 4096}, time=None, sobol={})
    study |= {"scenarios": {"nets": {"beta": "(1 - cover) * beta"}}, "outputs": {"less": "averted(R0, nets) + 50 * w"}}
    table = run_study(study, tmp_path)["sobol"].set_index("parameter")
    assert table["ST"].to_dict() == pytest.approx({"gamma": 0, "w": 0.1, "cover": 0.9}, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time": {"end": 9, "initial": "endemic", "burn_in": 3}}, "both say where a draw starts"),
        ({"time": {"end": 9, "initial": "cycle"}}, "needs the period"),
        ({"time": {"end": 9, "initial": "equilibrium"}}, "Choose 'endemic'"),
        ({"set": {"beta": 1}}, r"also in \[set\]"),
        ({"tune": {"gamma": TUNE["beta"]}}, "also varied"),
        ({"tune": {"beta": TUNE["beta"] | {"within": [2, 1]}}}, "leaves no room"),
        ({"tune": {"beta": TUNE["beta"] | {"within": 2}}}, "two numbers"),
        ({"tune": {"beta": TUNE["beta"] | {"so_that": "I / N"}}}, r"tune.beta.so_that.*changes with time"),
        ({"tune": {"beta": TUNE["beta"] | {"so_that": "saved"}}}, "cannot use averted"),
        ({"tune": {"beta": TUNE["beta"] | {"so_that": "gamma"}}}, "no target depends on beta"),
        ({"outputs": {"x": "averted(integral(I), net)"}}, "Did you mean 'nets'"),
        ({"tune": {"beta": TUNE["beta"] | {"so_that": "R0 == prevalence"}}}, "is a condition"),
        ({"tune": {"beta": TUNE["beta"] | {"equals": "prevalense"}}}, "with this spelling"),
        ({"outputs": {"x": "averted(I, nets)"}}, "one number per draw"),
        ({"outputs": {"x": "averted(averted(R0, nets), nets)"}}, "inside another"),
        ({"outputs": {"x": "peak(averted(R0, nets))"}}, "inside another"),
        ({"outputs": {"x": "averted(R0)"}}, r"averted\(output, scenario\)"),
        ({"scenarios": None}, "has no scenario 'nets'"),
        ({"sweep": {"beta": [1, 2]}}, "beta is tuned"),
        ({"sensitivity": {"parameters": ["beta"]}}, "beta is tuned"),
    ],
)
def test_bad_input(changes, words, no_compiling):
    with pytest.raises(InputError, match=words):
        load_study(policy(**changes))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"time": {"end": 9, "burn_in": 5}, "outputs": {"x": "final(C)"}}, "C is a running total"),
        ({"time": {"end": 9, "initial": "disease-free"}}, "nobody infected"),
        ({"set": {"I": 5}}, "replaces that"),
        ({"scenarios": {"nets": {"I": "0.2 * I"}}}, "S is not recomputed"),
        ({"scenarios": {"nets": {"N": 2000}}}, "S is not recomputed"),
        ({"scenarios": {"nets": {"R": "R / 2"}}, "outputs": {"x": "endemic(I)"}}, "approach a different one"),
        ({"tune": TUNE, "set": {"prevalence": 0.1}, "scenarios": {"nets": {"prevalence": 0.05}}}, "only tuning uses"),
        ({"model": Model(**SIRS | {"definitions": {"new": "beta * (2 + cos(t)) * S * I / N"}})}, "changes with time"),
        ({"model": SIRS | {"events": {"ban": {"when": "I > 5", "set": {"w": 0.1}}}}}, "without ban"),
    ],
)
def test_a_doubtful_start_is_reported(changes, words, no_compiling):
    assert any(words in text for text in load_study(untuned(**changes)).warnings)
