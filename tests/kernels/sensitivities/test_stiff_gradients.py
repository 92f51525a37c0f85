"""The adjoint of the stiff method, and forward sensitivities that share its factors."""

import numpy as np
import pytest
from helpers import one_state, solve
from scipy.linalg import expm, expm_frechet

from odesweep import Model, gradient
from odesweep.kernels.codegen.program import equations_of
from odesweep.kernels.sensitivities.forward import with_changes
from odesweep.kernels.sensitivities.gradient import Gradient
from odesweep.kernels.symbolic.graph import ONE, parameter


def forbid(monkeypatch, *names):
    for name in names:
        monkeypatch.setattr(Gradient, name, property(lambda _, name=name: pytest.fail(f"{name} was used")))


def binding(sites, **more):
    """Fast binding to sites that compete through their total, with a forced supply."""
    return Model(
        dimensions={"i": sites},
        parameters={"on": 3e8, "off": 2e7, "supply": 0.4, "w": 0.7, "loss": 0.3, "dose": 3.3},
        states={"L": 1, "B[i]": 0},
        definitions={"net[i]": "on * L * (1 - sum(B)) * i / size(i) - off * B[i]"},
        equations={"L": "supply * (1 + sin(w * t)) - loss * L - sum(net)", "B": "net - loss * B^2"},
        **more,
    )


EVENTS = {
    "pulse": {"at": "dose", "set": {"L": "L / 2 + 1.5 * dose"}},
    "wean": {"when": "L > 4.2", "set": {"loss": "2 * loss"}},
}
REFILL = {"refill": {"when": "L < 0.6", "set": {"L": "L + w"}}}


@pytest.mark.parametrize(("sites", "events"), [(2, EVENTS | REFILL), (90, {})], ids=["events", "tables and a border"])
def test_both_ways_against_differences(sites, events, monkeypatch):
    model, output = binding(sites, events=events), "integral(B[1] * L) + at(L, 5)"
    values = np.array(list(model.parameters.values()))
    moved = values * (1 + 1e-4 * np.vstack([np.eye(6), -np.eye(6)]))
    draws = dict(zip(model.parameters, moved.T, strict=True))
    up, down = solve(model, [output], 12, draws, rtol=1e-11, method="rosenbrock").outputs[0].reshape(2, 6)
    for mode in "forward", "auto":
        found = gradient(model, output, end=12, mode=mode, method="rosenbrock").values[0, :6]
        np.testing.assert_allclose(found * values, (up - down) / 2e-4, atol=5e-6 * up[0])
        forbid(monkeypatch, "_forward", "_adjoint")


def test_a_full_matrix_from_rest_and_whatever_the_neighbours(monkeypatch):
    forbid(monkeypatch, "_forward", "_mesher")
    random = np.random.default_rng(0)
    flows = random.random((23, 23)) * np.where(np.arange(23) < 4, 1e5, 0.01)
    matrix = flows - np.diag(flows.sum(0) + 0.1)
    model = Model(
        dimensions={"i": 23},
        parameters={"A[i, i]": matrix},
        states={"x[i]": "i"},
        equations={"x[i]": "sum(A[i, j] * x[j] for j in i)"},
    )
    starts = np.outer([0, 1, 2, 3, 0.5], x := np.arange(1, 24))
    found = gradient(model, "final(x[9])", {"x": starts}, end=3).values
    np.testing.assert_allclose(found[:2, -23:], [expm(3 * matrix)[8]] * 2, rtol=1e-5)
    slopes = expm_frechet(3 * matrix.T, 3 * np.outer(np.eye(23)[8], x))[1]
    np.testing.assert_allclose(found[1, :-23] * matrix.ravel(), (slopes * matrix).ravel(), atol=1e-5, rtol=1e-5)
    np.testing.assert_array_equal(gradient(model, "final(x[9])", {"x": starts[3:4]}, end=3).values, found[3:4])


def test_changes_add_nothing_to_the_factors():
    problem = binding(90).system.problem(())
    plain, both = (equations_of(x).linear_system.plan for x in (problem, with_changes(problem, {parameter("on"): ONE})))
    assert both.entries == plain.entries < 10 * 90


def test_very_few_inputs_go_forward(monkeypatch):
    forbid(monkeypatch, "_adjoint", "_stiff")
    assert gradient(one_state("-k * x", k=2), "final(x)", end=1).values[0] == pytest.approx(np.exp(-2) * np.r_[-1, 1])


@pytest.mark.parametrize("mode", ["auto", "forward"])
def test_through_the_jumps_of_a_relaxation_oscillator(mode):
    """The slopes are differences of SciPy's Radau."""
    equations = {"x": "y", "y": "mu * (1 - x^2) * y - x"}
    model = Model(parameters={"mu": 1}, states={"x": 2, "y": 0}, equations=equations)
    for mu, slope in (1000, 1.33921), (3000, 1.33998):
        found = gradient(model, "final(x)", {"mu": mu}, end=2 * mu, mode=mode)
        assert found["x"][0] == pytest.approx(slope, rel=1e-4)
