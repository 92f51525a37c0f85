"""The lane functions against NumPy's long doubles, in units of the last place."""

import itertools

import numpy as np
import pytest

from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.codegen.program import Equations
from odesweep.kernels.solve.launch import Launcher, Stepping
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.problem import Problem

NAMES = ["exp", "log", "sin", "cos", "tanh", "atan", "asinh", "pow"]
X, Y = graph.parameter("x"), graph.parameter("y")
RANDOM = np.random.default_rng(0)
COUNT = 100_000
TINY, HUGE = np.finfo(float).smallest_subnormal, np.finfo(float).max
EDGES = [0, TINY, 2.0**-1022, 1e-200, 0.5, 1 - 2**-53, 1, 1 + 2**-52, 2, 3, 19.1, 709.782712893384, 709.7827128933841]
EDGES += [745.1332191019411, 745.1332191019412, 1024, 2.0**20, 2.0**52 + 1, 2.0**53, 1e22, HUGE, np.inf, np.nan]


@pytest.fixture(scope="module")
def compiled():
    outputs = [graph.apply(name, *([X, Y] if name == "pow" else [X])) for name in NAMES]
    stepping = Stepping(0, 0, Method.DOPRI5, None, 1e-6, 1e-9, 10)
    launcher = Launcher(Equations(Problem({}, {}, outputs)), "adaptive", Method.DOPRI5, stepping, np.inf)

    def call(name, x, y):
        results = launcher.run({"x": x, "y": y}, np.empty(0), np.empty((0, len(x), 0)), np.zeros(1, np.int64))
        return results[4 + NAMES.index(name)]

    return call


def check(compiled, name, x, y, ulps):
    with np.errstate(all="ignore"):
        exact = graph.OPERATIONS[name](*[each.astype(np.longdouble) for each in ([x, y] if name == "pow" else [x])])
        rounded, got = exact.astype(float), compiled(name, x, y)
    plain = np.isfinite(rounded) & (exact != 0)
    np.testing.assert_array_equal(got[~plain], rounded[~plain])
    np.testing.assert_array_equal(np.signbit(got[rounded == 0]), np.signbit(rounded[rounded == 0]))
    unit = np.spacing(np.minimum(np.abs(rounded[plain]), HUGE / 2**0.5))
    assert (np.abs(got[plain] - exact[plain]) / unit).max() <= ulps


@pytest.mark.parametrize(
    ("name", "ulps"), [("exp", 1.5), ("log", 1.5), ("sin", 2), ("cos", 2), ("tanh", 3), ("atan", 2), ("asinh", 2.5)]
)
def test_one_argument(compiled, name, ulps):
    x = np.concatenate(
        [
            RANDOM.uniform(0, 2, COUNT),
            RANDOM.uniform(0, 750, COUNT),
            2.0 ** RANDOM.uniform(-1074, 1024, COUNT),
            np.pi / 2 * RANDOM.integers(1, 10**6, COUNT),
            EDGES,
        ]
    )
    check(compiled, name, np.r_[x, -x], np.zeros(2 * len(x)), ulps)


def test_powers(compiled):
    x = np.r_[RANDOM.uniform(0.6, 1.5, COUNT), 2.0 ** RANDOM.uniform(-1074, 1024, COUNT)]
    check(compiled, "pow", x, RANDOM.uniform(-750, 715, 2 * COUNT) / np.log(x), 2.5)
    check(compiled, "pow", RANDOM.uniform(-9, 9, COUNT), RANDOM.integers(-80, 80, COUNT) / 2, 2.5)
    signed = [*EDGES, *np.negative(EDGES, dtype=float)]
    check(compiled, "pow", *np.array(list(itertools.product(signed, signed))).T.copy(), 2.5)
