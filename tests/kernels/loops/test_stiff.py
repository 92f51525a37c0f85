"""Which draws go to the stiff method, and what once held its steps down."""

import numpy as np
import pytest
from helpers import one_state, solve
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from odesweep import Model
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.symbolic.elimination import eliminated, packets

# B follows A at the rate k, and both fall steadily.
FOLLOWER = Model(
    parameters={"k": 1, "r": 1},
    states={"A": 1, "B": 0, "C": 0},
    equations={"A": "-r * A", "B": "r * A - k * B", "C": "k * B"},
)


def test_a_draw_that_starts_stiff_meets_no_explicit_method_whatever_its_neighbours():
    k = np.array([1e7, 0.5, 3e8, 0.2, 1e9])
    mixed = solve(FOLLOWER, ["final(B)"], 5, {"k": k})
    named = solve(FOLLOWER, ["final(B)"], 5, {"k": k[::2]}, method="rosenbrock")
    assert mixed.method.tolist() == [Method.ROSENBROCK, Method.TAYLOR] * 2 + [Method.ROSENBROCK]
    assert mixed.outputs[0, ::2].tolist() == named.outputs[0].tolist() and (mixed.steps[::2] == named.steps).all()
    assert mixed.outputs[0] == approx((np.exp(-5) - np.exp(-5 * k)) / (k - 1), rel=1e-5, abs=0)


def test_a_state_that_underflows_before_its_source_does_not_stall_it():
    solved = solve(FOLLOWER, ["final(C)", "at(B, 500)"], 800, {"k": 1e9})
    assert solved.status == 0 and solved.steps + solved.retries < 3000
    assert solved.outputs[:, 0] == approx([1, np.exp(-500) / 1e9], rel=1e-4, abs=0)


@pytest.mark.parametrize("gated", ["sin(w * t) * (2 < t < 3)", "where(abs(t - 2.5) >= 0.5, 0, sin(w * t))"])
def test_a_fast_wave_counts_only_while_its_window_is_open(gated):
    solved = solve(one_state(gated, w=200), ["final(x)"], 1e4)
    assert solved.outputs[0] == approx(1 + (np.cos(400) - np.cos(600)) / 200, abs=1e-6) and solved.steps < 500


@given(st.integers(0, 10**6), st.sampled_from([1, 3]))
def test_packets_hold_each_term_once_and_after_what_it_reads(seed, abreast):
    pattern = np.random.default_rng(seed).random((30, 30)) < 0.08
    plan = eliminated([np.flatnonzero(row).tolist() for row in pattern])
    _, lower, upper = packets(plan, abreast)
    expected = (
        [(i, k) for k in plan.pivots for i in plan.below[k]],
        [(k, j) for k in plan.pivots for j in plan.beside[k]],
    )
    for part, terms in zip((lower, upper), expected, strict=True):
        last = {i: turn for turn, (i, _) in enumerate(part)}
        assert sorted((i, j) for i, columns in part for j in columns) == sorted(terms)
        assert all(last.get(j, -1) < turn for turn, (_, columns) in enumerate(part) for j in columns)
