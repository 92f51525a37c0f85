"""Several studies in one report, and the papers' numbers."""

import shutil

import numpy as np
import pytest
from helpers import contents, invoke, sir_study, study_file, write

from odesweep import InputError, ResultWarning, run_study
from odesweep.engine.model.files import entries
from odesweep.engine.reading.document import read_document
from odesweep.engine.running.chunk_solver import ChunkSolver


def test_chapters_are_whole_studies_and_are_stored(tmp_path, no_figures):
    chapters = {"spread": str(path := study_file(tmp_path)), "slow": {"set": {"beta": 0.2, "gamma": 0.1}, "r0": {}}}
    chapters["slow"]["about"] = "<b>slow</b>"
    tables = run_study({"model": "sir", "chapters": chapters}, tmp_path / "out")
    assert tables["chapter-slow/r0"]["baseline"][0] == pytest.approx(2)
    assert tables["chapter-spread/prcc"].equals(run_study(path, tmp_path / "alone")["prcc"])
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert "PRCC of top" in page and "Basic reproduction number" in page and "&lt;b&gt;slow" in page
    path.unlink()
    (tmp_path / "copy").mkdir()
    shutil.copy(tmp_path / "out/ensemble.h5", tmp_path / "copy")
    assert invoke("analyze", tmp_path / "copy").exit_code == 0
    assert len({(tmp_path / x / "chapter-spread/prcc.csv").read_text() for x in ("out", "copy")}) == 1


def test_a_changed_chapter_is_not_replaced_unasked(tmp_path, no_figures):
    def study(beta):
        return {"model": "sir", "chapters": {"a": {"set": {"beta": beta, "gamma": 1}, "r0": {}}}}

    run_study(study(2), tmp_path)
    with pytest.raises(InputError, match=r"set\.beta was 2"):
        run_study(study(3), tmp_path)
    assert run_study(study(3), tmp_path, overwrite=True)["chapter-a/r0"]["baseline"][0] == pytest.approx(3)


def test_a_chapter_that_fails_is_reported(tmp_path, no_figures):
    chapters = {"bad": {"outputs": {"y": "log(-beta)"}}}
    with pytest.warns(ResultWarning, match="In bad: "):
        run_study({"model": "sir", "chapters": chapters}, tmp_path / "out")
    assert invoke("analyze", tmp_path / "out").exit_code == 1


@pytest.mark.parametrize(
    ("chapter", "words"),
    [
        ({"set": {"bta": 1}}, r"chapters\.a\.set\.bta"),
        ("malaria-vertical-paper", "cannot have"),
        (3, "study is needed"),
    ],
)
def test_a_bad_chapter_is_refused_before_any_work(tmp_path, no_compiling, chapter, words):
    with pytest.raises(InputError, match=words):
        run_study(sir_study(chapters={"a": chapter}), tmp_path)


@pytest.mark.slow
def test_butt_and_others(tmp_path, no_figures):
    tables = run_study("malaria-asymptomatic-paper", tmp_path)
    for name, r0, verdicts in (
        ("endemic", 3.1696, ["unstable", "stable"]),
        ("disease_free", 0.7315, ["stable", "none found"]),
    ):
        assert tables[f"chapter-{name}/r0"]["baseline"][0] == pytest.approx(r0, abs=5e-5)
        assert list(tables[f"chapter-{name}/equilibria-stability"]["baseline"]) == verdicts
        assert tables[f"chapter-{name}/outputs"].set_index("output")["max"]["distance"] < 0.1
    costs = [tables[f"chapter-{name}/control"]["cost"] for name in ("control", "forward_backward_sweep")]
    np.testing.assert_allclose(*costs, rtol=1e-5)


def test_toufqa_and_others_without_the_fit(tmp_path, no_figures):
    study = read_document(entries("studies")["malaria-imported-paper"])[0]
    del study["chapters"]["fit"]
    tables = run_study(study, tmp_path)
    assert tables["chapter-equilibria/outputs"]["mean"][0] == pytest.approx(0.100815 * 0.03 / 0.045394613)
    assert list(tables["chapter-equilibria/equilibria-stability"]["baseline"]) == ["none found", "stable"]


def test_what_does_not_reach_a_chapter_is_said(tmp_path):
    (path := tmp_path / "a.toml").write_text('model = "sir"\nset.beta = 1\nchapters.one = "sir-prcc"\n')
    assert all(words in invoke("check", path).output for words in ("one (2,000 draws)", "do not apply"))
    assert "no draws of its own" in invoke("run", path, "--out", tmp_path / "out", "--draws", 9).output


def test_chapters_are_solved_by_the_shards(tmp_path, no_figures, monkeypatch):
    (path := tmp_path / "a.toml").write_text('model = "sir"\nchapters.one = "sir-prcc"\n')
    assert invoke("slurm", path, "--out", tmp_path / "out").exit_code == 0
    for i in range(2):
        assert invoke("run", path, "--out", tmp_path / "out", "--shard", f"{i}/2").exit_code == 0
        assert f"2,000 draws: {i + 1},000 done" in invoke("status", tmp_path / "out").stdout
    whole = contents(write(tmp_path / "whole", "sir-prcc"))
    monkeypatch.setattr(ChunkSolver, "solve", lambda *_: pytest.fail("the merge solved draws"))
    assert invoke("merge", tmp_path / "out").exit_code == 0
    np.testing.assert_equal(contents(tmp_path / "out/chapter-one"), whole)
