"""What holds for every method: lanes are independent, switches count, and failures are marked."""

import numpy as np
import pytest
from helpers import by_scipy, one_state, reference, solve
from scipy.optimize import brentq

from odesweep import Model, ResultWarning, load_model, simulate
from odesweep.kernels.status import Status

REFERENCE = reference()
SOLVERS = {name: {"method": name} for name in ("auto", "dopri5", "rosenbrock")}
SOLVERS["fixed"] = {"method": "rk4", "dt": 0.25}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.mark.parametrize("name", REFERENCE)
def test_catalog_models_match_the_reference(name):
    known = REFERENCE[name]
    exact = {f"final({state})": value for state, value in known["final"].items()} | {
        key: known[key] for key in known if key.startswith("integral")
    }
    for settings, error in ({"rtol": 1e-10}, 1e-8), ({}, 1e-5), ({"method": "rk4", "dt": 0.02}, 1e-8):
        outputs = solve(name, exact, known["end"], **settings).outputs[:, 0]
        assert outputs == pytest.approx(list(exact.values()), rel=error)


def test_a_draw_does_not_depend_on_its_neighbours(solver):
    random = np.random.default_rng(2)
    draws = {"beta": random.uniform(0.05, 3, 150), "N": np.where(random.random(150) < 0.1, 0, 1000)}
    outputs = ["peak(I)", "peak_time(I)", "at(R, 17.3)", "integral(incidence)", "peak_time(R)"]
    whole = solve("sir", outputs, 60, draws, **solver)
    assert set(whole.status) == {Status.OK, Status.BAD_START}
    for count in 1, 2, 3, 5, 7, 9, 17, 33, 150:
        chosen = random.permutation(150)[:count]
        part = solve("sir", outputs, 60, {name: values[chosen] for name, values in draws.items()}, **solver)
        np.testing.assert_array_equal(part.outputs, whole.outputs[:, chosen])
        np.testing.assert_array_equal(part.steps, whole.steps[chosen])


@pytest.mark.filterwarnings("ignore:.*failed the error test")
def test_threads_give_the_same_bits(solver):
    draws = {"T_mean": np.linspace(15, 33, 301)}  # some cross the kinks of the temperature curves
    model, settings = load_model("malaria-seasonal"), solver | ({"dt": 0.05} if "dt" in solver else {})
    runs = [simulate(model, draws, np.arange(0, 200, 7.3), threads=threads, **settings) for threads in (1, 2, 5)]
    for run in runs[1:]:
        np.testing.assert_array_equal(run["I_h"], runs[0]["I_h"])


FUNCTIONS = {
    "exp(p)": np.exp, "log(p)": np.log, "sqrt(p)": np.sqrt, "sin(p)": np.sin, "cos(p)": np.cos, "tanh(p)": np.tanh,
    "abs(1 - p)": lambda p: abs(1 - p), "floor(p)": np.floor, "mod(-p, 2)": lambda p: -p % 2, "p^p": lambda p: p**p,
    "min(p, 2, 3)": lambda p: np.minimum(p, 2), "max(p, 2)": lambda p: np.maximum(p, 2), "-p^-2": lambda p: -(p**-2),
    "where(p >= 2, p, -1)": lambda p: np.where(p >= 2, p, -1),
    "(p == 2) + 2 * (p != 3)": lambda p: (p == 2) + 2 * (p != 3),
    "1 < p <= 3": lambda p: (p > 1) & (p <= 3),
}  # fmt: skip


def test_compiled_functions_match_numpy():
    p = np.array([0.3, 1, 2, 2.5, 3, 7.7])
    outputs = solve(one_state("0", p=1), FUNCTIONS, 1, {"p": p}).outputs
    np.testing.assert_allclose(outputs, [function(p) for function in FUNCTIONS.values()], rtol=2e-15)


@pytest.mark.parametrize(
    ("pulse", "total"),
    [
        ("where(t > when, 1, 0) * (t < when + 0.01)", 0.01),
        ("abs(t - when) < 0.005", 0.01),
        ("max(0, 1 - 100 * abs(t - when))", 0.01),
        ("mod(t - when, 365) < 0.01", 0.1),
        ("floor((t - when) / 0.01) == 0", 0.01),
        ("cos(2 * pi * (t - when) / 365) > cos(2 * pi * 0.05 / 365)", 1),
    ],
)
def test_a_short_pulse_counts_in_full(pulse, total, solver):
    when = np.array([0.1, 100, 200.123, 364.25])
    solved = solve(one_state(pulse, 0, when=1), ["final(x)"], 3650, {"when": when}, **solver)
    assert solved.outputs[0] == pytest.approx(total, rel=1e-6)


def test_switches_at_the_ends_and_on_the_grid(solver):
    model = Model(states={"x": 0}, definitions={"on": "(t > 0) + (t >= 2) + (t >= 4)"}, equations={"x": "on"})
    run = simulate(model, times=[0, 1, 2, 2, 3, 4], **solver)
    assert run["x"][0] == pytest.approx([0, 1, 2, 2, 4, 6], abs=1e-12)
    outputs = solve(model, ["peak(on)", "peak_time(on)", "at(on, 2)", "at(on, 0)"], 4, **solver).outputs
    assert outputs[:, 0] == pytest.approx([3, 4, 2, 0])


@pytest.mark.parametrize(
    ("window", "width"),
    [
        ("a < c < a + 0.1", 0.1),
        ("abs(c - a) < 0.05", 0.1),
        ("(c - a)^2 < 0.01", 0.2),
        ("max(0, 1 - 10 * abs(c - a))", 0.1),
        ("floor(10 * (c - a)) == 0", 0.1),
    ],
)
def test_a_window_in_a_state_counts_in_full(window, width, solver):
    model = Model(parameters={"a": 1}, states={"c": 0, "x": 0}, equations={"c": "1", "x": window})
    solved = solve(model, ["final(x)"], 30, {"a": np.linspace(1.1, 28, 50)}, **solver | {"rtol": 1e-7})
    assert solved.outputs[0] == pytest.approx(width, rel=1e-5)


def test_kinks_in_a_state_keep_the_tolerance(solver):
    cap = np.linspace(1.5, 7, 300)
    settings = solver | {"rtol": 1e-8}
    solved = solve(one_state("min(x, cap)", cap=1), ["final(x)", "integral(x > cap)"], 3, {"cap": cap}, **settings)
    assert solved.outputs[0] == pytest.approx(cap * (4 - np.log(cap)), rel=1e-7)
    assert solved.outputs[1] == pytest.approx(3 - np.log(cap), rel=1e-7)


def test_of_equal_waves_the_first_is_the_peak(solver):
    model = Model(parameters={"w": 1}, states={"x": 0, "v": 1}, equations={"x": "w * v", "v": "-w * x"})
    w = np.linspace(0.2, 0.5, 60)
    assert solve(model, ["peak_time(x)"], 200, {"w": w}, **solver).outputs[0] == pytest.approx(np.pi / 2 / w, rel=1e-5)


def test_first_times(solver):
    k = np.linspace(0.1, 0.3, 40)
    model = Model(parameters={"k": 1}, states={"x": 0, "v": 1}, equations={"x": "k * v", "v": "-k * x"})
    exact = {
        "first_time(x > 0.5)": np.arcsin(0.5) / k,
        "first_time(x > 0.999)": np.arcsin(0.999) / k,  # holds only inside one long step
        "first_time((x < 0) * (v > 0.5))": (2 * np.pi - np.arccos(0.5)) / k,
        "first_time(max(v < 0, t >= 10))": np.minimum(np.pi / 2 / k, 10),
        "first_time(min(2 * x, 1) >= 1)": np.arcsin(0.5) / k,  # on a plateau from then on
        "first_time(v > 0)": 0 * k,
        "first_time(x > 10 * k - 1)": np.where(k < 0.2, np.arcsin(np.clip(10 * k - 1, 0, 1)) / k, np.inf),
    }
    for outputs in list(exact)[:3], list(exact)[3:]:  # the first three leave the model smooth
        solved = solve(model, outputs, 60, {"k": k}, **solver | {"rtol": 1e-8})
        assert not solved.status.any()
        np.testing.assert_allclose(solved.outputs, [exact[name] for name in outputs], rtol=2e-6, atol=1e-9)


def test_a_condition_that_bounds_cannot_decide():
    assert solve(one_state("(t > t) + (t < 1)", 0), ["final(x)"], 3).outputs[0] == pytest.approx(1)


def test_a_large_jump_at_a_threshold():
    model = Model(states={"x": 0, "y": 0}, equations={"x": "1", "y": "where(x > 100.3, 1e9, 0)"})
    assert solve(model, ["final(y)"], 101).outputs[0] == pytest.approx(0.7e9, rel=1e-6)


def test_peaks_of_every_shape(solver):
    crest = brentq(lambda t: np.sin(30 * t) + 30 * t * np.cos(30 * t), 9.85, 9.94)
    exact = {
        "peak(x)": 1, "peak_time(x)": 0, "peak_time(-x)": 10, "peak_time(1)": 0,
        "peak(min(x, 1 - x))": 0.5, "peak_time(min(x, 1 - x))": 10 * np.log(2),  # at a kink
        "peak_time(t * sin(30 * t))": crest,  # far faster than the state
    }  # fmt: skip
    outputs = solve(one_state("-0.1 * x"), exact, 10, **solver).outputs[:, 0]
    assert outputs == pytest.approx(list(exact.values()), rel=2e-6)


def test_the_higher_of_two_waves_is_the_peak():
    model = Model(states={"x": 1, "v": 0}, equations={"x": "v", "v": "-x + 0.01 * v"})
    exact = by_scipy(model, 14).sol(times := np.linspace(12, 13, 200_001))[0]
    outputs = solve(model, ["peak(x)", "peak_time(x)"], 14, rtol=1e-9).outputs[:, 0]
    assert outputs == pytest.approx([exact.max(), times[exact.argmax()]], rel=1e-6)


def test_a_late_start(solver):
    model = one_state("2 * (t - 2000)", "t")
    outputs = solve(model, ["final(x)", "mean(t)", "at(x, 2000)"], 2010, start=2000.0, **solver).outputs[:, 0]
    assert outputs == pytest.approx([2100, 2005, 2000])


@pytest.mark.parametrize(
    ("rate", "status"),
    [
        ("p * x^2", Status.BLOW_UP),  # blows up at t = 1
        ("p / (t - 1.1)", Status.BLOW_UP),
        ("p * 800 * x", Status.BLOW_UP),
        ("sqrt(1 - p * t)", Status.NOT_FINITE),
        ("max(0, log(1.5 - p * t))", Status.NOT_FINITE),  # max must not swallow the NaN
        ("0.01 / (x - p)", Status.BAD_START),
    ],
)
def test_a_failed_draw_is_marked_and_harms_no_other(rate, status, solver):
    model = one_state(rate, p=1)
    with pytest.warns(ResultWarning, match=f"1 of 3 draws .* status {status.value}"):
        run = simulate(model, {"p": [0, 1, 0]}, [0.5, 2], **solver)
    assert run.status.tolist() == [0, status, 0]
    assert np.isnan(run["x"][1]).all()
    np.testing.assert_array_equal(run["x"][0], simulate(model, {"p": 0}, [0.5, 2], **solver)["x"][0])


def test_a_rate_too_fast_for_any_explicit_step():
    model = one_state("-where(t > 1, 1e18, 0) * x")
    assert solve(model, ["final(x)"], 2, method="dopri5").status[0] == Status.STEP_TOO_SMALL


def test_chattering_that_cannot_slide_is_marked():
    solved = solve(one_state("-1 - 2 * floor(x)", 0.5), ["final(x)"], 5)
    assert solved.status[0] == Status.ENDLESS_EVENTS
    assert np.isnan(solved.outputs).all()


@pytest.mark.parametrize("output", ["1 / (p - 1)", "at(x, 3 * p)", "at(x, 0.5 - p)", "peak_time(sqrt(x - p / 2))"])
def test_an_undefined_output_is_marked(output, solver):
    solved = solve(one_state("-x", p=1), [output, "final(x)"], 2, {"p": [0.1, 1]}, **solver)
    assert solved.status.tolist() == [0, Status.UNDEFINED_OUTPUT]
    assert solved.outputs[1] == pytest.approx(np.exp(-2), rel=1e-4)


def test_a_negative_compartment_warns_only_in_an_infection_model(solver):
    sections = {"parameters": {"doses": 1}, "states": {"S": 10, "I": 1}, "equations": {"S": "-doses", "I": "-0.1 * I"}}
    infection = {"compartments": ["I"], "new": {"I": "0"}}
    with pytest.warns(ResultWarning) as caught:
        run = simulate(Model(**sections, infection=infection), {"doses": [0.1, 1]}, [20], **solver)
    assert ["In 1 of 2 draws" in str(each.message) and "negative: S." in str(each.message) for each in caught] == [True]
    assert run.ok.all()
    assert simulate(Model(**sections), times=[20], **solver)["S"] == pytest.approx(-10)


def test_a_compartment_that_dies_out_is_not_negative():
    assert solve("sir", ["final(I)"], 5000, {"gamma": np.linspace(0.2, 5, 40)}).negative.max() == -1


@pytest.mark.filterwarnings("ignore:.*too small for atol")
def test_a_model_too_large_to_inline():
    count = 60
    equations = {f"x{i}": f"k * ({f'x{i - 1}' if i else 0} - x{i}) * (1 + tanh(x{i})^2 * 0.1)" for i in range(count)}
    model = Model(parameters={"k": 3}, states={name: int(name == "x0") for name in equations}, equations=equations)
    run = simulate(model, times=[10], rtol=1e-9)
    assert [run[name][0, 0] for name in equations] == pytest.approx(by_scipy(model, 10).y[:, -1], rel=1e-6, abs=1e-8)
