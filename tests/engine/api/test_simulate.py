import numpy as np
import pandas as pd
import pytest
from helpers import one_state

from odesweep import InputError, Model, ResultWarning, load_model, simulate

DECAY = Model(
    parameters={"k": 1, "x0": 2},
    controls={"u": {"min": 0, "max": 1}},
    states={"x": "x0"},
    definitions={"loss": "(k + u) * x", "clock": "2 * t", "large": "x > 1"},
    equations={"x": "-loss"},
)


def test_any_name_has_a_value_for_each_draw_and_time():
    table, times = pd.DataFrame({"k": [0.5, 1, 2], "x0": [1, 2, 3]}), np.array([0.5, 1, 3])
    run = simulate(DECAY, table, times, rtol=1e-9)
    k, x0 = table.to_numpy().T[:, :, None]
    x = x0 * np.exp(-k * times)
    for name, exact in {"x": x, "loss": k * x, "k": k + 0 * x, "u": 0 * x, "clock": 2 * times + 0 * x}.items():
        np.testing.assert_allclose(run[name], exact, rtol=1e-6, strict=True)
    assert run.ok.tolist() == [True] * 3
    with pytest.raises(KeyError, match="Did you mean 'loss'"):
        run["los"]


def test_initial_values_and_the_start():
    assert simulate(DECAY, {"x": [5, 6], "x0": 9}, [0])["x"].tolist() == [[5], [6]]
    assert simulate(DECAY, times=[-1, 0], start=-1)["x"][0] == pytest.approx([2, 2 / np.e], rel=1e-5)
    assert simulate(load_model("sir"), {"I": 10}, 0)["S"] == 990


def test_a_failed_draw_has_no_values():
    with pytest.warns(ResultWarning, match="1 of 2 draws"):
        run = simulate(DECAY, {"k": [1, -1e6]}, [1])
    assert np.isnan([run["x"][1], run["large"][1]]).all()


def test_states_below_the_absolute_tolerance_warn():
    with pytest.warns(ResultWarning, match="Lower atol"):
        simulate(one_state("-x", 1e-12), times=[1], atol=1e-9)
    assert simulate(one_state("-x", 1e-12), times=[1])["x"] == pytest.approx(1e-12 / np.e, rel=1e-5, abs=0)
    with pytest.warns(ResultWarning, match="At these times x is too small"):
        simulate(one_state("-x"), times=[25], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"K": 1}}, "Did you mean 'k'"), ({"parameters": {"loss": 1}}, "is a definition"),
        ({"parameters": {"k": [1, 2], "x0": [1, 2, 3]}}, "k has 2 values but x0 has 3"),
        ({"parameters": {"k": [1, np.nan]}}, "value 1 is nan"), ({"parameters": {"k": [[1]]}}, "shape"),
        ({"parameters": {"k": []}}, "not empty"), ({"parameters": {"k": "fast"}}, "not real"),
        ({"parameters": {"k": np.array([1j])}}, "not real"), ({"parameters": {"u": 2}}, "between 0 and 1"),
        ({"parameters": [1, 2]}, "names are needed"), ({"times": None}, "no times"), ({"times": [2, 1]}, "order"),
        ({"times": [-1]}, "before the start"), ({"method": "euler"}, "'rk4'"), ({"dt": 1}, "belongs to"),
        ({"method": "rk4", "dt": 1e-12}, "limit"), ({"rtol": 0}, "rtol"), ({"threads": 0}, "threads"),
        ({"times": pd.date_range("2020-01-01", periods=3)}, "dates or durations"),
        ({"parameters": {"k": pd.Series([1, 2]), "x0": pd.Series([1, 2], [1, 0])}}, "different orders"),
        ({"start": np.inf}, "not finite"), ({"model": 3}, "a catalog name or a path"),
        ({"parameters": {"k": np.ones(10**6)}, "times": np.arange(10**6)}, "more than this machine's memory"),
    ],
)  # fmt: skip
def test_bad_arguments(arguments, message, no_compiling):
    with pytest.raises(InputError, match=message):
        simulate(**{"model": DECAY, "times": [1]} | arguments)
