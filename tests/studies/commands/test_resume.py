"""Runs that are stopped, repeated, changed or doubled."""

import errno
import os
import random
import shlex
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import contents, invoke, odesweep, saved_draws, sir_study, start, study_file, wait_until, write
from random_kills import trial

from odesweep import InputError, Model, ResultWarning, load_model, open_ensemble, run_study
from odesweep.engine.machine import chunks
from odesweep.engine.running import chunk_solver
from odesweep.engine.storage.checkpoints import checkpoints_in

fcntl = pytest.importorskip("fcntl", reason="needs POSIX signals and locks")
pytestmark = pytest.mark.filterwarnings("ignore:I is not monotonic")

# A few seconds of solving, and little to analyse.
SLOW = {"solver": {"method": "rk4", "dt": 0.005}, "design": {"draws": 40_000}, "prcc": None}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return contents(write(tmp_path_factory.mktemp("unbroken"), sir_study(**SLOW)))


@pytest.fixture
def solved(monkeypatch):
    """The draws that get solved."""
    draws, solve = [], chunk_solver.ChunkSolver.solve
    monkeypatch.setattr(
        chunk_solver.ChunkSolver, "solve", lambda self, chunk: (draws.extend(chunk), solve(self, chunk))[1]
    )
    return draws


def interrupted(directory, study, after=100):
    def progress(stage, done, total):
        if stage == "Solving draws" and done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write(directory, study, 1, progress)
    return saved_draws(directory)


@pytest.mark.slow
def test_kills_at_random_moments_lose_no_saved_draw(tmp_path, unbroken):
    study, out, chance = study_file(tmp_path, **SLOW), tmp_path / "out", random.Random(1)
    saved, kills = 0, 0
    while kills < 40:
        with start("run", study, "--out", out, "--threads", 1 + kills % 2) as child:
            stage = "Analysing" if (out / "ensemble.h5").exists() else chance.choice(["", "Solving", "Solving"])
            next((line for line in child.stderr if stage in line), None)
            time.sleep(chance.uniform(0, 0.5) * (1 + kills / 8))
            child.send_signal(chance.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGTERM]))
            assert "Traceback" not in child.communicate()[1]
        kills += 1
        if (out / "ensemble.h5").exists():
            np.testing.assert_equal(contents(out), unbroken)
        else:
            assert saved <= (saved := saved_draws(out))
        if (out / "report.html").exists():
            break
    assert kills > 3
    done = odesweep("run", study, "--out", out)
    assert "40,000 draws (40,000 were already there), 0 failed" in done.stdout
    assert (out / "report.html").read_text("utf-8").rstrip().endswith("</html>")
    assert not [*out.glob("parts"), *out.glob(".*.partial")]


@pytest.mark.parametrize("compression", ["none", "gzip"])
@pytest.mark.slow
def test_a_crash_at_each_step_on_disk_is_survived(tmp_path, compression, no_figures):
    """A child dies just before its n-th opening, renaming or removal of a file, for every n."""
    study = sir_study(prcc=None, design={"draws": 60}, keep={"trajectories": ["I"], "compression": compression})
    run_study(study, tmp_path / "whole", threads=1)

    def dies(out, step):
        if not (pid := os.fork()):
            steps = iter(range(step - 1, -1, -1))

            def hook(event, arguments):
                ours = event in ("open", "os.rename", "os.mkdir") and str(out) in str(arguments[0])
                if (ours or event in ("os.remove", "os.rmdir")) and not next(steps):
                    os._exit(9)

            sys.addaudithook(hook)
            try:
                run_study(study, out, threads=1)
            finally:
                os._exit(0)
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]) == 9

    step = 1
    while dies(out := tmp_path / str(step), step):
        run_study(study, out, threads=1)
        np.testing.assert_equal(contents(out), contents(tmp_path / "whole"))
        assert {path.name for path in out.iterdir()} == {path.name for path in (tmp_path / "whole").iterdir()}
        step += 1
    assert step > 20


def test_only_the_missing_draws_are_solved_in_the_same_file(tmp_path, no_figures, solved, monkeypatch):
    whole = contents(write(tmp_path / "whole", sir_study()))
    monkeypatch.setattr(chunks, "LARGEST_CHUNK", 16)
    saved = interrupted(tmp_path, sir_study())
    (part,) = checkpoints_in(tmp_path)
    inode, before = part.data.stat().st_ino, {draw for entry in part.entries for draw in entry.draws}
    with pytest.raises(InputError, match="unfinished"):
        open_ensemble(tmp_path)
    with pytest.raises(InputError, match="not a complete HDF5"):
        open_ensemble(part.data)
    assert f"203 draws: {saved} done, 0 of them failed, {203 - saved} missing" in invoke("status", tmp_path).stdout
    solved.clear()
    run_study(sir_study(), tmp_path, overwrite=True)
    assert sorted(solved) == sorted(set(range(203)) - before)
    assert (tmp_path / "ensemble.h5").stat().st_ino == inode
    np.testing.assert_equal(contents(tmp_path), whole)


def sir_with(section, name, value):
    sections = load_model("sir").system.sections()
    sections[section][name] = value
    return Model(**sections)


@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": sir_with("equations", "R", "2 * gamma * I")}, "model.equations.R was 'gamma * I' and is '2 *"),
        ({"model": sir_with("parameters", "N", 5000)}, "model.parameters.N was 1000.0 and is 5000.0"),
        ({"design": {"draws": 203, "seed": 5}}, "design.seed was 4 and is 5"),
        ({"design": {"draws": 204, "seed": 4}}, "design.draws was 203 and is 204"),
        ({"solver": {"rtol": 1e-7}}, "solver.rtol was 1e-06 and is 1e-07"),
        ({"set": {"I": 3}}, "set.I was not given and is 3.0"),
        ({"outputs": {"size": "final(R)", "top": "peak(I)"}}, "the order of outputs changed"),
        ({"keep": {"trajectories": ["I"], "precision": "float32"}}, "keep.precision"),
    ],
)
@pytest.mark.slow
def test_a_changed_study_is_refused_by_name(tmp_path, finished, change, message, no_figures):
    write(tmp_path, sir_study()) if finished else interrupted(tmp_path, sir_study())
    files = {path: path.read_bytes() for path in tmp_path.rglob("[!.]*") if path.is_file()}
    with pytest.raises(InputError, match="--overwrite") as caught:
        run_study(sir_study(**change), tmp_path)
    assert message in str(caught.value)
    assert files == {path: path.read_bytes() for path in files}
    run_study(sir_study(**change, prcc=None), tmp_path, overwrite=True)
    np.testing.assert_equal(contents(tmp_path), contents(write(tmp_path / "fresh", sir_study(**change))))


def test_a_changed_analysis_or_label_solves_nothing(tmp_path, no_figures, solved):
    interrupted(tmp_path, sir_study(prcc=None))
    relabelled = sir_study(prcc=None, outputs={"top": {"value": "peak(I)", "unit": "cases"}, "size": "final(R)"})
    run_study(relabelled, tmp_path)
    with open_ensemble(tmp_path) as ensemble:
        assert ensemble.outputs["top"].attrs["units"] == "cases"
    stored = (tmp_path / "ensemble.h5").read_bytes()
    solved.clear()
    with pytest.warns(ResultWarning, match="outputs.top.unit was 'cases'"):
        assert "dummy" in set(run_study(sir_study(prcc={"dummy": True}), tmp_path)["prcc"]["parameter"])
    assert invoke("analyze", tmp_path).exit_code == 0
    assert "dummy" in (tmp_path / "prcc.csv").read_text()
    run_study(relabelled, tmp_path)
    assert not (tmp_path / "prcc.csv").exists()
    assert not solved
    assert (tmp_path / "ensemble.h5").read_bytes() == stored


@pytest.mark.slow
def test_a_full_disk_loses_nothing(tmp_path):
    """On a real, small file system in a mount namespace of its own."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], capture_output=True).returncode:
        pytest.skip("needs unshare and mount namespaces")
    study = study_file(tmp_path, design={"draws": 60_000}, solver={"method": "rk4", "dt": 0.02}, prcc=None)
    command = shlex.join([sys.executable, "-m", "odesweep"])
    script = f"""set -e; mkdir small; mount -t tmpfs -o size=9m tmpfs small
        {command} run study.toml --out small/out 2> first.log &
        until ls small/out/parts > /dev/null 2>&1; do sleep 0.01; done
        head -c 5500000 /dev/zero > small/filler; wait $! || echo "status $?"
        rm small/filler; {command} run study.toml --out small/out; cp small/out/ensemble.h5 ."""
    done = subprocess.run(
        ["unshare", "-rm", "sh", "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    assert "status 1" in done.stdout
    assert "were already there" in done.stdout
    assert "could not be written: No space left" in (tmp_path / "first.log").read_text()
    np.testing.assert_equal(contents(tmp_path), contents(write(tmp_path / "whole", study)))


@pytest.mark.parametrize("shard", [(), ("--shard", "0/1")])
@pytest.mark.slow
def test_a_write_that_fails_is_explained_and_resumed(tmp_path, shard):
    import resource

    study = study_file(tmp_path, design={"draws": 100_000}, prcc=None)
    limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, 5_000_000))  # noqa: E731
    done = odesweep("run", study, "--out", tmp_path, *shard, preexec_fn=limit)
    assert done.returncode == 1
    assert "could not be written" in done.stderr
    assert "Traceback" not in done.stderr
    assert odesweep("run", study, "--out", tmp_path).returncode == 0
    np.testing.assert_equal(contents(tmp_path), contents(write(tmp_path / "whole", study)))


@pytest.mark.parametrize("delay", [False, True], ids=["at once", "one after the other has begun"])
@pytest.mark.slow
def test_two_runs_without_locks_do_no_harm(tmp_path, unbroken, delay):
    (tmp_path / "sitecustomize.py").write_text(
        f"import fcntl\ndef refuse(*_): raise OSError({errno.ENOLCK}, 'No locks available')\nfcntl.flock = refuse\n"
    )
    arguments = "run", study_file(tmp_path, **SLOW), "--out", tmp_path / "out", "--threads", 1
    children = [start(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)})]
    wait_until(lambda: not delay or saved_draws(tmp_path / "out"))
    children.append(start(*arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}))
    for child in children:
        errors = child.communicate(timeout=300)[1]
        assert child.returncode == 0 or "another run took over" in errors, errors
    assert 0 in [child.returncode for child in children]
    np.testing.assert_equal(contents(tmp_path / "out"), unbroken)


def test_an_ensemble_opens_where_hdf5_cannot_lock_it(tmp_path):
    with write(tmp_path, sir_study()).open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert contents(tmp_path)[-1].shape == (203,)


@pytest.mark.slow
def test_no_home_and_no_cache_are_needed(tmp_path):
    (tmp_path / "file").touch()  # nothing can be made under a file, even by root
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"], str(tmp_path / "file/home"))
    done = odesweep("run", study_file(tmp_path), "--out", tmp_path, env=nowhere | {"ODESWEEP_CACHE_DIR": ""})
    assert done.returncode == 0, done.stderr
    np.testing.assert_equal(contents(tmp_path), contents(write(tmp_path / "whole", sir_study())))


@pytest.mark.slow
def test_kills_while_solving_merging_extending_and_analysing(tmp_path, no_figures):
    assert trial(tmp_path, 20, seed=1).total() >= 20
