"""Columns in blocks, against NumPy and SciPy on the whole, and whole studies against the same in memory."""

import gc
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import one_state, sir_study, write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats

from odesweep import run_study
from odesweep.engine.columns import column as columns
from odesweep.engine.columns.column import Column, Computed, Mapper, read, rows_of
from odesweep.engine.columns.sorting import ordered, ranked
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.running.chunk_solver import workers_on

KINDS = {
    "normal": lambda random, n: random.normal(size=n),
    "ties": lambda random, n: random.integers(3, size=n) * 1.0,
    "mostly zero": lambda random, n: np.where(random.random(n) < 0.9, 0.0, random.normal(size=n)),
    "sorted": lambda random, n: np.arange(n) * 1e-300,
    "close": lambda random, n: 1 + random.integers(50, size=n) * 2.0**-52,
    "infinite": lambda random, n: random.choice([-np.inf, -0.0, 0.0, 1, 2, np.inf], n),
}


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(list(KINDS)), st.integers(2, 1500), st.sampled_from([1, 0.9, 0.05]), st.integers(0, 99))
def test_blocks_give_what_the_whole_gives(tmp_path, monkeypatch, kind, draws, kept, seed):
    monkeypatch.setattr(columns, "BLOCK", 97)
    random = np.random.default_rng(seed)
    values, chosen = KINDS[kind](random, draws), (random.random(draws) < kept) | (np.arange(draws) < 2)
    column = Column.in_blocks(lambda x: Computed(np.take, (values,), (x,)), chosen, Mapper(Workers(2), str(tmp_path)))
    whole, in_order, ranks = values[chosen], ordered(column), ranked(column)
    assert (
        np.concatenate(list(map(read, ranks.blocks))).tolist() == (2 * stats.rankdata(whole) - len(whole) - 1).tolist()
    )
    rows = np.sort(random.integers(len(whole), size=9))
    assert in_order[[*rows, -1]].tolist() == np.sort(whole)[[*rows, -1]].tolist()
    assert [in_order.searchsorted(x, "right") for x in whole[rows]] == [np.sum(whole <= x) for x in whole[rows]]
    assert column.take(rows).tolist() == whole[rows].tolist() == values[rows_of(chosen, rows)].tolist()
    assert column.first(rows[-1] + 1).high == whole[: rows[-1] + 1].max()
    assert column.where_largest(np.negative) == whole.argmin()
    if kind == "normal":
        moments = whole.mean(), whole.std(ddof=1), stats.skew(whole) ** 2, stats.kurtosis(whole, fisher=False)
        assert (column.mean, column.sd, *column.shape) == pytest.approx(moments)
    del in_order, ranks
    gc.collect(0)
    assert not list(tmp_path.iterdir())


FAILING = {
    "model": one_state("-sqrt(k) * x * c", k=1, c=1),
    "keep": {"trajectories": ["x"]},
    "time": {"end": 1, "every": 0.5},
}
FAILING |= {
    "vary": {"k": {"uniform": [-0.1, 1]}, "c": {"spread": 0.5}},
    "outputs": {"x": "final(x)", "low": "final(x) < 0.5"},
}
STUDIES = {
    "hypercube": sir_study(design={"draws": 3000}, prcc={"dummy": True}, bands={"exceed": {"top": 400}}),
    "failing": sir_study(**FAILING, design={"draws": 3000}, bands={}, select={"where": "c < 1.4"}),
    "grid": sir_study(design={"method": "grid", "points": 50}),
    "sobol": sir_study(design={"method": "sobol", "samples": 512}, prcc=None, sobol={"second_order": True}, bands={}),
    "groups": sir_study(
        model="seir-age", vary={"N": {"spread": 0.3}}, outputs={"top[age]": "peak(I[age])"}, design={"draws": 900}
    ),
}


@pytest.mark.filterwarnings("ignore::odesweep.ResultWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_in_blocks_has_the_same_tables(tmp_path, monkeypatch, no_figures, name):
    study = STUDIES[name] | ({"time": {"end": 60, "every": 60}} if name == "groups" else {})
    expected = run_study(study, tmp_path)
    monkeypatch.setattr(columns, "IN_MEMORY", 100)
    monkeypatch.setattr(columns, "BLOCK", 700)
    found = run_study(study, tmp_path, threads=3)
    assert found.keys() == expected.keys() and not list(tmp_path.glob(".odesweep-scratch*"))
    for key, table in expected.items():
        pd.testing.assert_frame_equal(found[key], table, rtol=1e-7, atol=1e-11, obj=key)


@pytest.mark.slow
def test_other_processes_share_an_analysis_and_its_figures_are_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "IN_MEMORY", 100)
    monkeypatch.setattr(columns, "BLOCK", 700)
    write(tmp_path, study := sir_study(design={"draws": 3000}, keep=None))
    expected, calls = run_study(study, tmp_path, threads=1), []
    assert (tmp_path / "prcc-scatter-top.png").stat().st_size > 10_000

    class Counting(ProcessPoolExecutor):
        def submit(self, *arguments):
            calls.append(future := super().submit(*arguments))
            return future

    with Counting(2) as executor:
        pd.testing.assert_frame_equal(
            run_study(study, tmp_path, executor=executor)["prcc"], expected["prcc"], check_exact=True
        )
        assert len(calls) > 20 and all(len(call.result()[0]) == 2 for call in calls)
        # A worker that cannot see the disk hands its task back.
        assert workers_on(executor, 2).map(abs, [-1, -2, -3], str(tmp_path / "elsewhere")) == [1, 2, 3]
