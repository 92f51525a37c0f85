"""Each interval covers the truth at its rate, for skewed outputs too, or the study says that it may not.

The intervals of fits are tested in test_fit.py, and those of quantiles and probabilities in test_scenarios.py.
"""

import numpy as np
import pytest
from helpers import one_state
from SALib.sample import fast_sampler
from scipy.special import ndtri

from odesweep import ResultWarning, prcc, run_study
from odesweep.engine.columns.column import Column
from odesweep.studies.analyses.bands.estimate import mean
from odesweep.studies.analyses.fast.spectrum import Spectrum
from odesweep.studies.analyses.indices.monte_carlo import ruled_by_few
from odesweep.studies.analyses.sobol.estimate import Sample

pytestmark = pytest.mark.filterwarnings("ignore::odesweep.ResultWarning")

PLAIN = one_state("0", a=1, b=1, c=1)
LOGNORMAL = np.e * (np.e - 1)  # its variance
OUTPUTS = {
    "ratio": lambda a, b, c: (0.2 + 0.3 * a) / (0.05 + 0.1 * b),
    "skewed": lambda a, b, c: np.exp(3 * a) * b**3 + c,
    "mostly zero": lambda a, b, c: np.maximum(a + b - 1.6, 0),
    "crossed": lambda a, b, c: (a - 0.5) ** 3 * (b - 0.5),
}


def prcc_of(name, draws, random):
    x = random.random((draws, 3))
    return prcc(x, OUTPUTS[name](*x.T), threads=1)


@pytest.mark.parametrize("draws", [100, 1000])
@pytest.mark.parametrize("name", OUTPUTS)
@pytest.mark.slow
def test_prcc(name, draws):
    random = np.random.default_rng(0)
    true = prcc_of(name, 400_000, random)["prcc"].to_numpy()
    _, p, low, high = np.array([prcc_of(name, draws, random) for _ in range(300)]).transpose(2, 0, 1)
    covered = ((low < true) & (true < high)).mean(0)
    assert covered.min() > 0.91 and (draws < 1000 or covered.max() < 0.99)
    if (idle := abs(true) < 0.005).any():
        assert 0.02 < (p[:, idle] < 0.05).mean() < 0.075


@pytest.mark.parametrize(
    ("f", "samples", "first", "total"),
    [
        (lambda a, b: a + 2 * b, 256, 0.2, 0.2),
        (lambda a, b: np.exp(ndtri(a)) + 7 * b, 1024, LOGNORMAL / (LOGNORMAL + 49 / 12), None),
        (lambda a, b: np.maximum(a + b - 1.85, 0), 1024, 0.0831, 0.9169),
        (lambda a, b: np.maximum(a + b - 1.85, 0), 8192, 0.0831, 0.9169),
    ],
)
def test_sobol(f, samples, first, total):
    random, covered = np.random.default_rng(0), []
    for _ in range(300):
        (a1, b1), (a2, b2) = random.random((2, 2, samples))
        y = np.column_stack([f(a1, b1), f(a2, b1), f(a1, b2), f(a2, b2)]).ravel()
        found = Sample(Column.of(y), 2, 4, 0.95).indices()
        covered.append(
            [abs(found[key][0][0] - x) <= found[key][1][0] for key, x in (("S1", first), ("ST", total or first))]
        )
    assert np.mean(covered, 0).min() > 0.92


@pytest.mark.parametrize(
    ("f", "first"),
    [
        (lambda a, b: a + 2 * b, 0.2),
        (lambda a, b: np.exp(ndtri(a)) + 7 * b, LOGNORMAL / (LOGNORMAL + 49 / 12)),
        (lambda a, b: (a > 0.9) + b, 0.09 / (0.09 + 1 / 12)),
    ],
)
def test_efast(f, first):
    problem, covered = {"num_vars": 2, "names": ["a", "b"], "bounds": [[1e-15, 1 - 1e-15]] * 2}, []
    for seed in range(100):
        x = np.array([fast_sampler.sample(problem, 1025, 4, [seed, repeat]) for repeat in range(4)])
        curves = np.einsum("rpsp->rps", x.reshape(4, 2, -1, 2))
        value, reach = Spectrum(curves, 4, 0.95).indices(f(x[..., 0], x[..., 1]).ravel())["S1"]
        covered.append(abs(value[0] - first) <= reach[0])
    assert np.mean(covered) > 0.9


def test_efast_says_what_lies_beyond_its_harmonics(tmp_path, no_figures):
    vary = {"a": {"lognormal": [0, 1]}, "b": {"uniform": [0, 7]}}
    study = {"model": PLAIN, "vary": vary, "design": {"method": "fast", "samples": 1025}, "outputs": {"y": "a + b"}}
    with pytest.warns(ResultWarning) as caught:
        table = run_study(study | {"fast": {}}, tmp_path)["fast"]
    assert table["S1_low"][0] < 0.534 < table["S1_high"][0]
    text = " ".join(str(each.message) for each in caught)
    assert "underestimates S1 of a for y" in text and "model runs would" not in text


def test_sobol_says_when_rare_runs_decide(tmp_path, no_figures):
    vary, design = {key: {"uniform": [0, 1]} for key in "ab"}, {"method": "sobol", "samples": 1024}
    study = {"model": PLAIN, "vary": vary, "design": design, "outputs": {"y": "max(a + b - 1.85, 0)"}, "sobol": {}}
    with pytest.warns(ResultWarning, match="A few extreme draws dominate the variance of y"):
        run_study(study, tmp_path)


@pytest.mark.parametrize(("sigma", "draws"), [(0.3, 30), (1, 100), (1, 2000), (2.5, 1000)])
def test_a_mean(sigma, draws):
    """That of bands and of scenarios."""
    true, misled = np.exp(sigma**2 / 2), []
    for values in np.random.default_rng(0).lognormal(0, sigma, (1000, draws)):
        found = mean(values, 0.95)
        misled.append(not found.low < true < found.high and (sigma <= 1 or not ruled_by_few(values)))
    assert np.mean(misled) < 0.075


def _morris():
    """On four levels each step is 2/3, from one of two levels."""
    levels = np.arange(4) / 3
    effect = np.mean(np.exp(3 * levels[2:]) - np.exp(3 * levels[:2])) * 1.5
    return [
        effect * np.mean(levels**3),
        np.exp(3 * levels).mean() * np.mean(levels[2:] ** 3 - levels[:2] ** 3) * 1.5,
        0,
    ]


def _dgsm():
    square = (np.exp(6) - 1) / 6
    variance = square / 7 - ((np.exp(3) - 1) / 12) ** 2
    return np.array([9 * square / 7, square * 9 / 5, 0]) / np.pi**2 / variance


def _pawn():
    x = np.random.default_rng(0).random((3, 1_000_000))
    y = np.exp(3 * x[0]) * x[1] ** 3
    grid = np.quantile(y, levels := np.linspace(0, 1, 1001))
    tenths = [[np.sort(y[(10 * row).astype(int) == k]) for k in range(10)] for row in x]
    return [np.median([abs(np.searchsorted(z, grid) / len(z) - levels).max() for z in own]) for own in tenths]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("section", "measure", "design", "true"),
    [
        ("morris", "mu_star", {"method": "morris", "samples": 100}, _morris),
        ("dgsm", "bound", {"draws": 500}, _dgsm),
        ("pawn", "median", {"draws": 1000}, _pawn),
    ],
)
def test_the_other_indices(section, measure, design, true, tmp_path, no_figures):
    covered, true = [], np.array(true())
    study = {"model": PLAIN, "vary": {key: {"uniform": [0, 1]} for key in "abc"}, "outputs": {"y": "exp(3 * a) * b^3"}}
    for seed in range(60):
        table = run_study(study | {"design": design | {"seed": seed}, section: {}}, tmp_path / str(seed))[section]
        covered.append((table[f"{measure}_low"] <= true) & (true <= table[f"{measure}_high"]))
    assert np.mean(covered, 0).min() > 0.87
