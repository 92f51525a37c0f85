"""More draws and more outputs for a finished ensemble."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, contents, invoke, one_state, sir_study, study_file, write

from odesweep import InputError, ResultWarning, open_ensemble, prcc, run_study
from odesweep.engine.running.chunk_solver import ChunkSolver

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def solved(monkeypatch):
    draws, solve = [], ChunkSolver.solve
    monkeypatch.setattr(ChunkSolver, "solve", lambda self, chunk: draws.extend(chunk) or solve(self, chunk))
    return draws


def first(stored, count):
    return [{name: x[:count] for name, x in group.items()} for group in stored[:-1]]


@pytest.mark.parametrize("compression", ["none", "gzip"])
def test_a_hypercube_grows_by_another_and_keeps_its_rows(tmp_path, solved, compression):
    keep = {"trajectories": ["I"], "compression": compression}
    path, out = study_file(tmp_path, keep=keep, scenarios={"less": {"beta": 0.2}}), tmp_path / "out"
    invoke("run", path, "--out", out)
    before = contents(out)
    for old, new in (203, 500), (500, 640):
        solved.clear()
        done = invoke("extend", out, "--draws", new)
        assert done.exit_code == 0 and f"{new} draws ({old} were already there)" in done.stdout
        assert sorted(solved) == list(range(old, new))
    after = contents(out)
    np.testing.assert_equal(first(after, 203), first(before, 203))
    assert np.sort(np.floor((after[0]["beta"][203:500] - 0.3) / 0.2 * 297)).tolist() == list(range(297))
    table = pd.read_csv(out / "prcc-convergence.csv").query("output == 'top'")
    assert list(table["draws"].unique()) == [25, 50, 101, 203, 500, 640]
    true = prcc(first(after, 500)[0], after[1]["top"][:500])["prcc"].to_numpy()
    assert table.query("draws == 500")["prcc"].to_numpy() == pytest.approx(true)
    assert "all checksums match" in invoke("status", out, "--verify").stdout
    # The file repeats it, and the first study file still goes with it.
    invoke("run", out / "ensemble.h5", "--out", tmp_path / "again")
    np.testing.assert_equal(contents(tmp_path / "again"), after)
    solved.clear()
    assert "640 draws" in invoke("run", path, "--out", out).stdout and not solved


@pytest.mark.filterwarnings("ignore:The sample is small")
def test_a_sobol_sequence_goes_on_as_if_it_had_been_longer(tmp_path):
    study = sir_study(design={"method": "sobol", "samples": 16}, prcc=None, sobol={})
    run_study(study, tmp_path / "grown")
    assert "Give 128 or 256" in invoke("extend", tmp_path / "grown", "--draws", 100).stderr
    assert "256 draws and not 300" in invoke("extend", tmp_path / "grown", "--draws", 300).stderr
    longer = run_study(study | {"design": {"method": "sobol", "samples": 64}}, tmp_path / "long")
    np.testing.assert_equal(contents(tmp_path / "grown"), contents(tmp_path / "long"))
    assert pd.read_csv(tmp_path / "grown/sobol.csv")["ST"].to_numpy() == pytest.approx(longer["sobol"]["ST"].to_numpy())


def test_an_extension_that_is_cut_short_leaves_the_ensemble_usable(tmp_path, monkeypatch):
    run_study(sir_study(), tmp_path)
    stored = (tmp_path / "ensemble.h5").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(ChunkSolver, "solve", lambda *_: (_ for _ in ()).throw(OSError("no power")))
        assert invoke("extend", tmp_path, "--draws", 900).exit_code == 1
    run_study(sir_study(), tmp_path)
    assert (tmp_path / "ensemble.h5").read_bytes() == stored and "203 done" in invoke("status", tmp_path).stdout
    assert invoke("extend", tmp_path, "--draws", 300).exit_code == 0 and not (tmp_path / "parts").exists()


def test_correlations_hold_in_an_extension(tmp_path):
    write(tmp_path, sir_study(design={"draws": 300, "correlations": [["beta", "gamma", 0.6]]}, prcc=None))
    before = contents(tmp_path)
    assert invoke("extend", tmp_path, "--draws", 900).exit_code == 0
    np.testing.assert_equal(first(after := contents(tmp_path), 300), first(before, 300))
    assert pd.DataFrame(after[0])[300:].corr("spearman").iloc[0, 1] == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("name", ["ensemble-v1.h5", "ensemble-v2.h5"])
def test_an_earlier_format_grows(tmp_path, name):
    shutil.copy(FIXTURES / name, tmp_path / "ensemble.h5")
    before = contents(tmp_path)
    assert invoke("extend", tmp_path, "--draws", len(before[-1]) + 40).exit_code == 0
    np.testing.assert_equal(first(contents(tmp_path), len(before[-1])), before[:-1])


@pytest.mark.parametrize(
    ("design", "draws", "words"),
    [
        ({"draws": 50}, 20, "already has 50"),
        ({"method": "grid", "points": 4}, 99, "only a Latin"),
        ({"draws": 50}, 0, "not allowed"),
    ],
)
def test_what_cannot_be_extended(tmp_path, design, draws, words):
    assert "no such file" in invoke("extend", tmp_path, "--draws", 9).stderr
    stored = write(tmp_path, sir_study(design=design)).read_bytes()
    done = invoke("extend", tmp_path, "--draws", draws)
    assert done.exit_code == 2 and words in done.stderr and (tmp_path / "ensemble.h5").read_bytes() == stored


def test_outputs_that_need_no_solving_are_added_as_a_fresh_run_would_give_them(tmp_path, solved):
    study = sir_study(scenarios={"less": {"beta": "0.8 * beta"}}, prcc=None)
    study["outputs"] |= {"when": "first_time(I > 400)"}
    added = {"ratio": "beta / gamma", "R0": "R0", "share": "top / size", "saved": "averted(size, less)"}
    grown = study | {"outputs": {"twice": "2 * when", **study["outputs"], **added}, "bands": {}}
    with pytest.warns(ResultWarning, match="infinite|extreme"):
        run_study(study, tmp_path / "a")
        fresh = run_study(grown, tmp_path / "b")
        solved.clear()
        tables = run_study(grown, tmp_path / "a")
    assert not solved
    for key in "outputs", "scenarios", "bands":
        pd.testing.assert_frame_equal(tables[key], fresh[key], rtol=1e-12)
    with open_ensemble(tmp_path / "a") as ensemble:
        assert ensemble.scenarios["less"].outputs["R0"][:] == pytest.approx(0.8 * ensemble.outputs["ratio"][:])
    with pytest.raises(InputError, match=r"outputs\.area was not given"):
        run_study(grown | {"outputs": grown["outputs"] | {"area": "integral(I)"}}, tmp_path / "a")


def test_an_added_output_may_not_make_good_draws_fail(tmp_path):
    model, vary = one_state("-sqrt(k) * x", k=1), {"k": {"uniform": [-0.2, 1]}}
    study = {"model": model, "time": {"end": 1}, "vary": vary, "design": {"draws": 60}, "outputs": {"y": "final(x)"}}
    write(tmp_path, study)
    stored = (tmp_path / "ensemble.h5").read_bytes()
    with pytest.raises(InputError, match=r"adding z would make draw \d+ fail"):
        run_study(study | {"outputs": {"y": "final(x)", "z": "log(k - 0.5)"}}, tmp_path)
    assert (tmp_path / "ensemble.h5").read_bytes() == stored
    study["outputs"] |= {"z": "log(k)", "same": "k"}
    with pytest.warns(ResultWarning):
        run_study(study, tmp_path)
    grown, fresh = contents(tmp_path), contents(write(tmp_path / "fresh", study))
    assert set(grown[-1]) == {0, 1} and (grown[-1] == fresh[-1]).all()
    pd.testing.assert_frame_equal(pd.DataFrame(grown[1]), pd.DataFrame(fresh[1]), rtol=1e-13)


def test_a_repeat_from_the_file_has_the_analyses_that_were_added_later(tmp_path):
    run_study(sir_study(prcc=None), tmp_path / "a")
    run_study(sir_study(r0={}), tmp_path / "a")
    assert {"prcc", "r0"} <= run_study(tmp_path / "a/ensemble.h5", tmp_path / "b").keys()
