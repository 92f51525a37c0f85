import os
import shutil

import numpy as np
import pytest
from helpers import contents, invoke, sir_study, start, study_file, write
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from odesweep import load_model, open_ensemble
from odesweep.engine.machine import chunks
from odesweep.engine.running import chunk_solver
from odesweep.engine.running.resumable_run import ResumableRun
from odesweep.engine.storage.checkpoints import Shard, checkpoints_in
from odesweep.studies.commands.loading import load_study

# Some draws fail, since their output is not finite.
STUDY = {"outputs": {"y": "peak(I) * sqrt(beta - 0.32)"}, "prcc": None}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return contents(write(tmp_path_factory.mktemp("whole"), sir_study(**STUDY)))


@pytest.fixture
def shards(tmp_path, no_figures):
    def run(*names, **changes):
        study = study_file(tmp_path, **STUDY | changes)
        return [invoke("run", study, "--out", tmp_path / "out", "--shard", name) for name in names]

    return run


def test_status_and_merge_name_what_is_missing(tmp_path, shards, whole):
    out = tmp_path / "out"
    assert [result.exit_code for result in shards("0/5", "2/5")] == [0, 0]
    failed = np.count_nonzero(whole[-1][np.r_[0:40, 81:121]])
    assert f"80 done, {failed} of them failed, 123 missing" in invoke("status", out).stdout
    refused = invoke("merge", out)
    assert refused.exit_code == 2
    assert "1,3-4 of 5" in refused.stderr
    assert not (out / "ensemble.h5").exists()
    assert "(40 were already there)" in shards("0/5", "1/5", "3/5", "4/5")[0].stdout
    assert "odesweep merge" in invoke("status", out).stdout
    assert invoke("merge", out).exit_code == 0
    assert not (out / "parts").exists()
    shutil.move(out / "ensemble.h5", tmp_path / "alone.h5")
    np.testing.assert_equal(contents(tmp_path / "alone.h5"), whole)
    shutil.move(tmp_path / "alone.h5", out / "ensemble.h5")
    assert f"203 done, {np.count_nonzero(whole[-1])} of them failed, 0 missing" in invoke("status", out).stdout
    assert "already holds" in shards("1/5")[0].stdout
    assert invoke("merge", out).exit_code == 0


def flip(path, share):
    data = bytearray(path.read_bytes())
    data[int(share * len(data))] ^= 4
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda part: os.truncate(part.data, part.data.stat().st_size - 1),
        lambda part: flip(part.data, 0.5),
        lambda part: part.data.unlink(),
        lambda part: os.truncate(part.ledger, part.ledger.stat().st_size - 3),
        lambda part: flip(part.ledger, 0.1),
        lambda part: flip(part.ledger, 0.99),
        lambda part: part.ledger.unlink(),
    ],
    ids=["cut", "flipped", "lost", "cut ledger", "flipped header", "flipped entry", "lost ledger"],
)
def test_a_damaged_shard_is_named_and_mended(tmp_path, shards, whole, damage):
    out = tmp_path / "out"
    shards("0/3", "1/3", "2/3")
    damage(checkpoints_in(out)[1])
    assert "1 of 3, as in --shard 1/3" in invoke("status", out).stdout
    assert "1 of 3, as in --shard 1/3" in invoke("merge", out).stderr
    assert not (out / "ensemble.h5").exists()
    shards("1/3")
    assert invoke("merge", out).exit_code == 0
    np.testing.assert_equal(contents(out), whole)


def test_a_shard_of_another_study_is_refused(tmp_path, shards):
    out = tmp_path / "out"
    shards("2/3", design={"draws": 203, "seed": 9})
    assert "design.seed was 9 and is 4" in shards("0/3")[0].stderr
    stranger = shutil.move(checkpoints_in(out)[0].path, tmp_path)
    shards("0/3", "1/3")
    shutil.move(stranger, out / "parts")
    refused = invoke("merge", out)
    assert refused.exit_code == 2
    assert "Delete shard-2-of-3" in refused.stderr
    assert "another study: design.seed" in invoke("status", out).stdout


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.tuples(st.integers(0, 300), st.integers(1, 300), st.integers(1, 3), st.integers(1, 200)), max_size=5)
)
def test_any_split_gives_the_same_bits(tmp_path_factory, monkeypatch, whole, runs):
    out, plan, covered = tmp_path_factory.mktemp("split"), load_study(sir_study(**STUDY)), np.zeros(203, bool)
    resumable = ResumableRun(plan, out, lambda *_: None)
    for number, count, threads, size in runs:
        monkeypatch.setattr(chunks, "SMALLEST_CHUNK", size)
        shard = Shard(number % (count := count if count > 250 else 1 + count % 7), count)
        resumable.solve_shard(shard, chunks.Workers(threads))
        covered[list(shard.draws(203))] = True
    survey = resumable.survey(range(203))
    assert [draw for gap in survey.gaps for draw in gap] == np.flatnonzero(~covered).tolist()
    assert (survey.done, survey.failed) == (covered.sum(), np.count_nonzero(whole[-1][covered]))
    np.testing.assert_equal(contents(write(out, sir_study(**STUDY))), whole)


def test_draws_from_two_cpu_types_are_recorded(tmp_path, shards, monkeypatch):
    shards("0/2")
    cpu, versions = chunk_solver.maker()
    monkeypatch.setattr(chunk_solver, "maker", lambda: ("another", versions))
    shards("1/2")
    assert "different CPU types" in invoke("merge", tmp_path / "out").stderr
    with open_ensemble(tmp_path / "out") as ensemble:
        assert set(ensemble.attrs["cpu"].split(", ")) == {cpu, "another"}


@pytest.mark.slow
def test_four_cold_starts_share_one_cache(tmp_path):
    """Two shards of one study on an empty directory, and two other models."""
    studies = []
    for i in range(3):
        sections = load_model("sir").system.sections()
        sections["equations"]["R"] += f" + {i}"
        studies.append(study_file(tmp_path, f"{i}.toml", model=sections, prcc=None))
    jobs = [(0, f"{i}/2") for i in range(2)] + [(i, "0/1") for i in range(1, 3)]
    cold = os.environ | {"ODESWEEP_CACHE_DIR": str(tmp_path / "cache")}
    children = [start("run", studies[i], "--out", tmp_path / str(i), "--shard", shard, env=cold) for i, shard in jobs]
    for child in children:
        errors = child.communicate(timeout=500)[1]
        assert child.returncode == 0, errors
    assert {path.suffix for path in (tmp_path / "cache").iterdir()} == {".kernel"}
    for i, study in enumerate(studies):
        assert ResumableRun(load_study(study), tmp_path / str(i), lambda *_: None).claims_all()
        np.testing.assert_equal(contents(write(tmp_path / str(i), study)), contents(write(tmp_path / "warm", study)))


def test_a_new_analysis_reaches_the_merge_when_no_draw_is_left_to_solve(tmp_path, no_figures):
    for out, merge_first in (tmp_path / "shards", False), (tmp_path / "whole", True):
        for prcc in None, {}:
            for shard in "0/2", "1/2":
                assert invoke("run", study_file(tmp_path, prcc=prcc), "--out", out, "--shard", shard).exit_code == 0
            if merge_first or prcc is not None:
                assert invoke("merge", out).exit_code == 0
                assert (out / "prcc.csv").exists() == (prcc is not None)


def test_slurm_scripts_beside_earlier_work(tmp_path, no_figures):
    study, out = study_file(tmp_path), tmp_path / "out"
    other = study_file(tmp_path, "other.toml", design={"draws": 50})
    invoke("run", study, "--out", out, "--shard", "0/2")
    invoke("slurm", other, "--out", out, "--overwrite")
    invoke("slurm", study, "--out", out, "--shards", 4)
    assert "submit.sh 2-3" in invoke("status", out).output

    script = out / "slurm/solve.sbatch"
    script.write_text(script.read_text().replace("exec", "module load python\nexec"))
    assert invoke("slurm", study, "--out", out, "--time", 5).exit_code == 2 and "module load" in script.read_text()

    invoke("run", study, "--out", out)
    invoke("slurm", other, "--out", out, "--overwrite")
    done = invoke("merge", out, "--overwrite")
    assert done.exit_code == 2 and "has saved a draw" in done.output


def test_overwriting_keeps_another_studys_shards_until_the_new_results_are_whole(tmp_path, no_figures):
    old, new, out = study_file(tmp_path), study_file(tmp_path, "new.toml", design={"draws": 50}), tmp_path / "out"
    invoke("run", old, "--out", out, "--shard", "0/2")
    (theirs,) = checkpoints_in(out)
    assert invoke("run", new, "--out", out, "--shard", "0/2", "--overwrite").exit_code == 0
    assert invoke("merge", out).exit_code == 2 and all(entry.read() for entry in checkpoints_in(out)[0].entries)
    assert theirs.data.exists() and "50 draws: 25 done" in invoke("status", out).stdout
    shutil.copytree(out, back := tmp_path / "back")
    assert invoke("run", new, "--out", out, "--shard", "1/2").exit_code == 0 and theirs.data.exists()
    assert "50 draws" in invoke("merge", out).stdout and not (out / "parts").exists()
    # A change of mind loses none of the first study's draws.
    assert invoke("run", old, "--out", back).exit_code == 2
    assert "101 were already there" in invoke("run", old, "--out", back, "--overwrite").stdout
    assert not (back / "parts").exists()
