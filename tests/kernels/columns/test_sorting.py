import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from odesweep.engine.columns.ranks import centred_ranks
from odesweep.kernels.columns import sorting


@pytest.fixture(scope="module", autouse=True)
def radix_on_any_cpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sorting, "_by_radix", lambda _: True)
        yield


def check(values):
    before = values.copy()
    np.testing.assert_array_equal(sorting.ascending(values), np.sort(values))
    np.testing.assert_array_equal(centred_ranks(values), 2 * rankdata(values) - len(values) - 1)
    np.testing.assert_array_equal(values, before)


@given(st.lists(st.floats(allow_nan=False) | st.sampled_from([0.0, -0.0, 1.0, 1 + 2**-52]), min_size=1, max_size=80))
def test_any_doubles_against_numpy_and_scipy(values):
    check(np.array(values))


@pytest.mark.parametrize("shape", [np.positive, np.exp, np.round, np.zeros_like, np.float32, lambda x: 1 + 1e-13 * x])
def test_long_columns(shape):
    check(shape(np.random.default_rng(0).normal(size=100_000))[::2])


def test_nan_comes_last():
    np.testing.assert_array_equal(sorting.ascending(np.array([1, -np.nan, -2])), [-2, 1, np.nan])
