import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from odesweep.engine.design.distributions import Range, distribution
from odesweep.engine.design.sampling import latin_hypercube
from odesweep.engine.reading.schema import Invalid


def column(name, seed, draws):
    return latin_hypercube(name, seed, draws, range(draws))


@given(st.integers(1, 3000), st.integers(0, 2**63 - 1), st.floats(0, 1))
def test_one_draw_in_each_stratum_however_it_is_split(draws, seed, share):
    whole, cut = column("a", seed, draws), int(share * draws)
    np.testing.assert_array_equal(np.sort(np.floor(whole * draws)), np.arange(draws))
    np.testing.assert_array_equal(latin_hypercube("a", seed, draws, range(cut, draws)), whole[cut:])
    assert 0 < whole.min() <= whole.max() < 1


@pytest.mark.parametrize("draws", [10, 300, 20_000])
def test_columns_are_as_independent_as_random_permutations(draws):
    columns = [column(f"p{j}", seed, draws) for j in range(30) for seed in (0, 1)] + [np.arange(draws)]
    r = stats.spearmanr(columns, axis=1).statistic[np.triu_indices(61, 1)] * np.sqrt(draws - 1)
    assert abs(r.mean()) < 0.08
    assert r.std() == pytest.approx(1, abs=0.06)


def test_pairs_fill_the_square():
    counts = np.histogram2d(column("a", 0, 250_000), column("b", 0, 250_000), 100)[0]
    assert 0.001 < stats.chi2_contingency(counts).pvalue < 0.999


def test_every_order_of_a_tiny_design_is_as_likely():
    orders = [tuple(np.argsort(column("a", seed, 4))) for seed in range(4800)]
    assert stats.chisquare([orders.count(order) for order in set(orders)]).pvalue > 0.001
    assert len(set(orders)) == 24


@pytest.mark.parametrize(
    ("entry", "known"),
    [
        ({"uniform": [-1, 3]}, stats.uniform(-1, 4)),
        ({"spread": 0.5}, stats.uniform(-3, 2)),
        ({"loguniform": [1e-4, 10]}, stats.loguniform(1e-4, 10)),
        ({"normal": [2, 0.5]}, stats.norm(2, 0.5)),
        ({"lognormal": [1, 0.4]}, stats.lognorm(0.4, scale=np.e)),
        ({"triangular": [1, 2, 5]}, stats.triang(0.25, 1, 4)),
        ({"triangular": [1, 1, 5]}, stats.triang(0, 1, 4)),
        ({"triangular": [1, 5, 5]}, stats.triang(1, 1, 4)),
        ({"beta": [2, 5]}, stats.beta(2, 5)),
        ({"gamma": [3, 0.5]}, stats.gamma(3, scale=0.5)),
    ],
)
@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.1, 1), (0, 0.3), (0.7, 0.95)])
def test_quantiles_match_scipy(entry, known, low, high):
    limits = {key: known.ppf(p) for key, p in [("min", low), ("max", high)] if 0 < p < 1}
    p = np.linspace(0.001, 0.999, 41)
    values = distribution(Range(**entry, **limits), baseline=-2).quantiles(p)
    np.testing.assert_allclose(values, known.ppf(low + p * (high - low)), rtol=1e-9, atol=1e-12)


def test_truncation_far_out_in_a_tail():
    p = np.linspace(0.01, 0.99, 9)
    np.testing.assert_allclose(
        distribution(Range(normal=[0, 1], min=12), 0).quantiles(p), stats.truncnorm(12, 99).ppf(p)
    )


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"uniform": [2, 1]}, "reversed"), ({"uniform": [1, 1]}, "equal"), ({"uniform": [1]}, "needs 2"),
        ({"loguniform": [0, 1]}, "above 0"), ({"normal": [1, 0]}, "above 0"), ({"triangular": [0, 3, 2]}, "mode"),
        ({"beta": [-1, 1]}, "above 0"), ({"gamma": [1, 0]}, "above 0"), ({"spread": 50}, "sign"),
        ({"spread": 0}, "above 0"), ({"uniform": [0, 1], "min": 2}, "nothing"),
        ({"normal": [0, 1], "min": 99}, "nothing"),
        ({"normal": [0, 1], "min": 1, "max": 0}, "below max"), ({"lognormal": [1000, 1]}, "range"),
        ({"uniform": [-1e308, 1e308]}, "range"), ({"lognormal": [0, 1], "max": -1}, "nothing"),
    ],
)  # fmt: skip
def test_impossible_ranges(entry, message):
    with pytest.raises(Invalid, match=message):
        distribution(Range(**entry), baseline=1)
