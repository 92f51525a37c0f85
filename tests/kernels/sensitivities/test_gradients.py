"""The adjoint and forward sensitivities against closed forms, each other, differences and the reference."""

import numpy as np
import pytest
from helpers import one_state, reference, solve
from hypothesis import given, settings
from hypothesis import strategies as st

from odesweep import Model, ResultWarning, gradient, load_model, sensitivity
from odesweep.kernels.sensitivities import adjoint_pass, forward

MODES = pytest.mark.parametrize("mode", ["adjoint", "forward"])
TIGHT = {"rtol": 1e-9, "atol": 1e-12}


@pytest.fixture
def only_adjoint(monkeypatch):
    monkeypatch.setattr(forward.Forward, "solve", lambda *_: pytest.fail("the adjoint gave up"))


def differences(model, output, end, values, step=1e-4):
    """Central, of the primal solver."""
    count = len(values)
    shifts = np.hstack([np.eye(count), -np.eye(count)]) * step
    draws = {name: value * (1 + shift) for (name, value), shift in zip(values.items(), shifts, strict=True)}
    y = solve(model, [output], end, draws, rtol=1e-12, atol=1e-13).outputs[0]
    return (y[:count] - y[count:]) / (2 * step * np.array(list(values.values())))


def lockdown(**changes):
    return Model(
        parameters={"beta": 0.4, "gamma": 0.1, "cut": 0.3, "begin": 13.3, "length": 20.9, "N": 1000, "seed": 2.0},
        states={"S": "N - I", "I": "seed"},
        definitions={"new": "beta * contact * S * I / N", "contact": "where(begin < t < begin + length, cut, 1)"}
        | changes,
        equations={"S": "-new", "I": "new - gamma * I"},
    )


@pytest.mark.parametrize("name", reference())
def test_indices_match_the_reference(name, only_adjoint):
    facts = reference()[name]
    key = next(key for key in facts if key.startswith("integral"))
    table = sensitivity(load_model(name), key, end=facts["end"])
    expected = facts[f"indices of {key}"]
    np.testing.assert_allclose(table[list(expected)].iloc[0], list(expected.values()), atol=1e-5)


@MODES
def test_closed_forms_of_every_reduction(mode):
    model = Model(
        parameters={"a": 0.7, "b": 0.2, "when": 2.5},
        states={"x": 3, "y": 0},
        equations={"x": "-a * x", "y": "a * x - b * y"},
    )

    def exact(a, b, when, x):
        def y(t):
            return x * a / (a - b) * (np.exp(-b * t) - np.exp(-a * t))

        top, area = np.log(a / b) / (a - b), x / a * (1 - np.exp(-10 * a))
        return {
            "final(y)": y(10),
            "at(y, 1.25)": y(1.25),
            "at(y * t, when)": y(when) * when,
            "at(y, 4 * when)": y(4 * when),
            "integral(x)": area,
            "mean(x)^2 / b + peak(x)": (area / 10) ** 2 / b + x,
            "peak(y)": y(top),
            "peak(-x)": -x * np.exp(-10 * a),
            "peak_time(y)": top,
            "first_time(x < b)": np.log(x / b) / a,
        }

    point = np.array([0.7, 0.2, 2.5, 3])
    for output, value in exact(*point).items():
        slopes = [exact(*(point + 1e-30j * unit))[output].imag / 1e-30 for unit in np.eye(4)]
        got, table = gradient(model, output, end=10, mode=mode, with_value=True, **TIGHT)
        np.testing.assert_allclose(got, value, rtol=1e-8, err_msg=output)
        np.testing.assert_allclose(table[["a", "b", "when", "x"]].iloc[0], slopes, rtol=1e-7, atol=1e-8, err_msg=output)


@pytest.mark.parametrize(
    ("model", "output"),
    [(load_model("malaria-vertical"), "integral(I_h) * final(S_v)"), (lockdown(), "mean(I) + at(new, 20)")],
    ids=["smooth", "switched"],
)
def test_on_one_mesh_the_two_modes_agree_to_rounding(model, output):
    options = {"end": 60, "method": "rk4", "dt": 0.25, "rtol": 0.1, "atol": 1e-3, "with_value": True}
    (value, back), (same, forth) = (gradient(model, output, mode=mode, **options) for mode in ("adjoint", "forward"))
    np.testing.assert_allclose(back, forth, rtol=1e-10)
    np.testing.assert_allclose(value, same, rtol=1e-13)
    exact = gradient(model, output, end=60, **TIGHT)
    assert abs(back / exact - 1).max(axis=None) > 1e-8  # so it is the discrete gradient


@MODES
@pytest.mark.parametrize(
    ("changes", "output"),
    [
        ({}, "integral(I)"),
        ({"contact": "where(t < begin, 1, cut / 2)"}, "peak(I)"),
        ({"contact": "where(t < begin, 1, cut / 2)"}, "peak_time(I) + peak(new)"),
        ({"contact": "where(t < begin + length, 0.5, 1 + cut)"}, "peak(new * (t < 36))"),
        ({"contact": "where(mod(t - begin, 11 + cut) < length / 4, cut, 1)"}, "final(S)"),
        ({"contact": "1 - cut * min(1, max(0, (t - begin) / length))"}, "integral(I * (t > length))"),
        ({"contact": "where(S < 40 * length, cut / 2, 1)"}, "final(S) + peak(I)"),
        ({"contact": "min(1, 4 * length / I)"}, "final(S)"),
    ],
)
def test_switches_against_differences(changes, output, mode):
    model = lockdown(**changes)
    table = gradient(model, output, end=80, mode=mode, **TIGHT)
    values = np.array(list(model.parameters.values()))
    expected = differences(model, output, 80, dict(model.parameters)) * values
    np.testing.assert_allclose(
        table[list(model.parameters)].iloc[0] * values, expected, atol=2e-6 * abs(expected).max()
    )


@MODES
def test_initial_values_that_are_formulas(mode):
    model = Model(parameters={"N": 5.0}, states={"x": "N^2 - y", "y": 2}, equations={"x": "-x", "y": "0"})
    decay = np.exp(-1)
    np.testing.assert_allclose(gradient(model, "final(x)", end=1, mode=mode).iloc[0], [10 * decay, decay, -decay], 1e-6)
    np.testing.assert_allclose(gradient(model, "final(x)", {"x": 4}, end=1, mode=mode).iloc[0], [0, decay, 0], 1e-6)


def test_the_step_is_checked_where_the_solution_is_trivial():
    table = gradient(one_state("r * x * (1 - x)", 0, r=0.5), "final(x)", end=30)
    np.testing.assert_allclose(table["x"], np.exp(15), rtol=2e-5)


def test_checkpoints_and_neighbours_change_no_bit(monkeypatch, only_adjoint):
    draws = {"beta": np.random.default_rng(0).uniform(0.15, 3, 77)}
    whole = gradient(lockdown(), "integral(I)", draws, end=300, threads=1)
    monkeypatch.setattr(adjoint_pass, "TAPE_BYTES", 1)
    monkeypatch.setattr(adjoint_pass, "SEGMENT_BYTES", 1)
    np.testing.assert_array_equal(gradient(lockdown(), "integral(I)", draws, end=300, threads=2), whole)
    np.testing.assert_array_equal(gradient(lockdown(), "integral(I)", {"beta": draws["beta"][5]}, end=300), whole[5:6])


def test_a_long_horizon(only_adjoint):
    spring = Model(parameters={"w": 2.0}, states={"x": 1, "v": 0}, equations={"x": "w * v", "v": "-w * x"})
    table = gradient(spring, "final(x)", end=1000, rtol=1e-7)
    np.testing.assert_allclose(table.iloc[0], [-1000 * np.sin(2000), np.cos(2000), np.sin(2000)], rtol=1e-6)


def test_a_stiff_draw_beside_a_mild_one():
    model = one_state("-k * (x - cos(w * t))", 1, k=1.0, w=0.1)
    k = np.array([1, 1e9])
    exact = (k**2 * np.cos(50 * (w := 0.1 + 1e-30j)) + k * w * np.sin(50 * w)) / (k**2 + w**2)
    np.testing.assert_allclose(gradient(model, "final(x)", {"k": k}, end=50)["w"], exact.imag / 1e-30, rtol=1e-5)


@MODES
def test_a_branch_that_is_not_taken_counts_for_nothing(mode):
    model = one_state("where(t < 5, -k * x, log(t - 5) / sqrt(k - 1))", k=0.5)
    np.testing.assert_allclose(gradient(model, "final(x)", end=2, mode=mode)["k"], -2 * np.exp(-1), rtol=1e-6)


@MODES
def test_what_is_undefined_is_marked(mode):
    with pytest.warns(ResultWarning, match="1 of 2 draws.*blows up"):
        table = gradient(one_state("k * x^2", k=1.0), "final(x)", {"k": [0.1, 1]}, end=2, mode=mode)
    np.testing.assert_allclose(table, [[2 / 0.64, 1 / 0.64], [np.nan, np.nan]], rtol=1e-5)
    with pytest.warns(ResultWarning, match="derivative is infinite"):
        table = gradient(one_state("-(sqrt(a) + b) * x", a=0, b=1), "final(x)", end=1, mode=mode)
    np.testing.assert_allclose(table.iloc[0], [np.nan, -np.exp(-1), np.exp(-1)], rtol=1e-5)
    with pytest.warns(ResultWarning, match="never holds"):
        assert gradient(one_state("-k * x", k=1), "first_time(x > 2)", end=1, mode=mode).isna().all(axis=None)


def test_indices_at_zero():
    model = one_state("b - a * x", 0, a=1.0, b=2.0, idle=0.0)
    with pytest.warns(ResultWarning, match="is 0 in 1 of 2 draws"):
        table = sensitivity(model, "final(x)", {"b": [2, 0]}, end=40)
    np.testing.assert_allclose(table, [[-1, 1, 0, 0], [np.nan] * 4], atol=1e-6)
    with pytest.warns(ResultWarning, match="Lower atol"):
        sensitivity(one_state("-x"), "final(x)", end=20, atol=1e-9)


def test_indices_over_time():
    model, times = one_state("-k * x * (t > begin)", 2, k=0.3, begin=1.5), np.arange(6.0)
    table = sensitivity(model, "x^2", {"k": [0.3, 0.6]}, times=times, **TIGHT)
    np.testing.assert_allclose(table.loc[1, "k"], -1.2 * np.maximum(times - 1.5, 0), atol=1e-7)
    np.testing.assert_allclose(table.loc[0, "begin"], 0.9 * (times > 1.5), atol=1e-7)
    np.testing.assert_allclose(table["x"], 2)


_TERMS = ["a * x", "x * y / (1 + y^2)", "sin(b * y)", "exp(-a * x^2)", "tanh(b - x)", "(1 + x^2)^(-b)", "cos(a * t)"]
_TERMS += ["log(2 + y^2) * b", "sqrt(a + x^2)", "abs(t - b)", "max(a, b) * y"]


@settings(max_examples=6)
@given(st.lists(st.sampled_from(_TERMS), min_size=4, max_size=4, unique=True))
def test_random_models_against_differences(terms):
    equations = {"x": f"{terms[0]} - {terms[1]} - x", "y": f"{terms[2]} * {terms[3]} - y"}
    model = Model(parameters={"a": 0.6, "b": 1.3}, states={"x": 0.4, "y": 1.1}, equations=equations)
    expected = differences(model, "integral(x * y)", 3, dict(model.parameters) | dict(model.states))
    np.testing.assert_allclose(gradient(model, "integral(x * y)", end=3, **TIGHT).iloc[0], expected, 1e-6, 1e-7)


@MODES
def test_at_zero_a_guard_is_differentiated_from_inside_and_a_level_peak_not_at_all(mode):
    table = gradient(one_state("0.4 * max(x, 0) - 0.1 * x + inflow", 0, inflow=0), "final(x)", end=10, mode=mode)
    np.testing.assert_allclose(table.iloc[0], [np.expm1(3) / 0.3, np.exp(3)], rtol=1e-5)
    with pytest.warns(ResultWarning, match="plateau"):
        assert gradient(one_state("v", 0, v=0), "peak(x)", end=1, mode=mode)["v"].isna().all()
