import numpy as np
import pandas as pd
import pingouin
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from odesweep import InputError, ResultWarning, prcc
from odesweep.engine.columns.ranks import centred_ranks


def sample(draws, columns="abcd", seed=0):
    random = np.random.default_rng(seed)
    return pd.DataFrame(random.random((draws, len(columns))), columns=list(columns)), random.normal(size=draws)


def by_definition(table, y, name):
    """The correlation of the residuals of two regressions on the other ranks."""
    ranks = table.rank()
    others = np.column_stack([np.ones(len(y)), ranks.drop(columns=name)])
    residuals = [v - others @ np.linalg.lstsq(others, v)[0] for v in (ranks[name].to_numpy(), stats.rankdata(y))]
    return np.corrcoef(residuals)[0, 1]


CLOSE = st.sampled_from([0.0, -0.0, 1.0, 1 + 2**-52, 1 + 2**-51, -1.0, 5e-324, 1e308, -1e308])


@given(st.lists(CLOSE | st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=60))
def test_ranks_match_scipy(values):
    np.testing.assert_array_equal(centred_ranks(np.array(values)), 2 * stats.rankdata(values) - len(values) - 1)


@pytest.mark.parametrize("draws", [9, 40, 20_000])
@pytest.mark.parametrize("digits", [1, 15], ids=["ties", "no ties"])
def test_agrees_with_pingouin_and_the_definition(draws, digits):
    table, noise = sample(draws)
    table["b"] += 0.5 * table["a"]
    table = table.round(digits)
    y = (np.exp(table["a"]) - table["b"] + 0.01 * table["c"] + 0.3 * noise).round(digits)
    result = prcc(table, y)
    for name in table:
        others = [other for other in table if other != name]
        theirs = pingouin.partial_corr(table.assign(y=y), name, "y", others, method="spearman").iloc[0]
        r, p, low, high = result.loc[name]
        assert r == pytest.approx(theirs["r"], abs=1e-10) == by_definition(table, y, name)
        assert p == pytest.approx(theirs.filter(regex="p.val").item(), rel=1e-8, abs=1e-300)
        freedom = draws - 2 - (4 - 1)
        assert p == pytest.approx(2 * stats.t.sf(abs(r) * np.sqrt(freedom / (1 - r * r)), freedom), rel=1e-10)
        assert -1 <= low < r < high <= 1


def test_a_nearly_perfect_fit_keeps_its_digits():
    table, _ = sample(5000)
    y = table["a"] + 1e-5 * table["b"]
    assert prcc(table, y)["prcc"].tolist() == pytest.approx(
        [by_definition(table, y, name) for name in table], abs=1e-10
    )


def test_intervals_cover_and_nothing_false_is_flagged():
    covered = []
    for seed in range(150):
        table, noise = sample(200, seed=seed)
        result = prcc(table, np.exp(4 * table["a"]) * table["b"] + noise, confidence=0.9).loc[["c", "d"]]
        covered += ((result["low"] < 0) & (result["high"] > 0)).tolist()
    assert np.mean(covered) == pytest.approx(0.9, abs=0.045)


def test_many_outputs_arrays_and_the_dummy():
    table, noise = sample(500)
    outputs = {"up": table["a"] + noise, "down": noise - table["b"]}
    together = prcc(table, outputs)
    pd.testing.assert_frame_equal(together.loc["down"], prcc(table, outputs["down"]))
    np.testing.assert_array_equal(prcc(table.to_numpy(), np.column_stack(list(outputs.values()))), together)
    assert abs(prcc(table, outputs["up"], dummy=True).loc["dummy", "prcc"]) < 0.12


@pytest.mark.parametrize("draws", [100, 100_000])
def test_a_turn_is_flagged(draws):
    table, _ = sample(draws)
    with pytest.warns(ResultWarning, match="not monotonic in b:"):
        prcc(table, 0.3 * table["a"] + 4 * (table["b"] - 0.5) ** 2)


@pytest.mark.parametrize("form", ["7", "(a + 1000) - a", "(a + b + 1000) - a - b - 1000"])
def test_a_constant_output(form):
    table, _ = sample(300)
    with pytest.warns(ResultWarning, match="constant"):
        assert prcc(table, table.eval(form) + np.zeros(300)).isna().all().all()


def test_a_small_output_is_not_constant():
    table, noise = sample(300)
    y = table["a"] + noise
    pd.testing.assert_frame_equal(prcc(table, 1e-30 * y), prcc(table, y))


def test_constant_and_duplicated_parameters_leave_the_others_right():
    table, noise = sample(300)
    y = table["a"] + table["b"] + noise
    with pytest.warns(ResultWarning) as caught:
        result = prcc(table.assign(fixed=3.0, twin=-np.exp(table["a"])), y)
    assert "constant: fixed" in str(caught[0].message)
    assert "a, twin duplicate" in str(caught[1].message)
    assert result.loc[["a", "twin", "fixed"]].isna().all().all()
    pd.testing.assert_frame_equal(result.loc[["b", "c", "d"]], prcc(table, y).iloc[1:])


def test_a_perfect_correlation():
    table, _ = sample(300)
    with pytest.warns(ResultWarning, match="perfectly correlated in rank with b"):
        result = prcc(table, 1 / table["b"])
    assert result.loc["b"].tolist() == [-1, 0, -1, -1]
    assert result.drop("b").isna().all().all()


def test_an_infinite_output_ranks_last():
    table, noise = sample(300)
    y = (table["a"] + noise).to_numpy()
    late = y > np.quantile(y, 0.9)
    pd.testing.assert_frame_equal(prcc(table, np.where(late, np.inf, y)), prcc(table, np.where(late, 1e9, y)))


def test_failed_draws_are_counted_and_left_out():
    table, noise = sample(300)
    y = (table["a"] + noise).to_numpy(copy=True)
    y[:3] = np.nan
    with pytest.warns(ResultWarning, match="3 of 300 draws"):
        pd.testing.assert_frame_equal(prcc(table, y), prcc(table[3:], y[3:]))


def test_bad_arguments():
    table, y = sample(30)
    for arguments, message in [
        ((table[:6], y[:6]), "need at least 7"),
        ((table, y[1:]), "different lengths"),
        ((table.assign(e="text"), y), "not real"),
        ((table, pd.Series(y)[::-1]), "different orders"),
        ((table[["a", "a"]], y), "same name"),
    ]:
        with pytest.raises(InputError, match=message):
            prcc(*arguments)
