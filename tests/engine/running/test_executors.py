import multiprocessing
import os
import shutil
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest
from helpers import contents, invoke, saved_draws, sir_study, start, study_file, wait_until, write

from odesweep import InputError, run_study
from odesweep.engine.machine.chunks import CHUNK_SECONDS, ChunkSizer, Workers
from odesweep.engine.running.chunk_solver import ChunkSolver, Target
from odesweep.engine.storage.checkpoints import InTurn
from odesweep.studies.commands.loading import load_study

STUDY = {"design": {"draws": 20_000}, "solver": {"method": "rk4", "dt": 0.005}, "prcc": None}
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

needs_mpi = pytest.mark.skipif(not MPIEXEC, reason="needs mpiexec")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return contents(write(tmp_path_factory.mktemp("whole"), sir_study(**STUDY)))


def test_chunks_of_slow_draws_are_short():
    sizer = ChunkSizer([range(10**6)], 10, Workers(1))
    chunks = iter(sizer)
    assert len(next(chunks)) == 16
    sizer.note(16, 16 * CHUNK_SECONDS / 640)
    assert next(chunks) == range(16, 656)


def test_an_executor_of_unknown_size_is_filled():
    running = []

    def task(batch):
        running.append(workers.window)
        time.sleep(0.02)
        return batch

    results = []
    with ThreadPoolExecutor(40) as pool:
        workers = Workers(1, False, lambda _, batch: pool.submit(task, batch), 2, widest=30)
        workers.run(None, (range(i, i + 1) for i in range(300)), results.append)
    assert sorted(chunk.start for chunk in results) == list(range(300))
    assert 2 < max(running) <= 30


def test_a_process_pool(tmp_path, whole, no_figures):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        run_study(sir_study(**STUDY), tmp_path, executor=pool)
    np.testing.assert_equal(contents(tmp_path), whole)


@pytest.mark.slow
def test_dask(tmp_path, whole, no_figures, no_compiling):
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        with pytest.raises(InputError, match="get_executor"):
            run_study(sir_study(**STUDY), tmp_path, executor=client)
        run_study(sir_study(**STUDY, accuracy=False), tmp_path, executor=client.get_executor())
    np.testing.assert_equal(contents(tmp_path), whole)


def on_ranks(count, folder, study=None, **options):
    arguments = "run", study or study_file(folder, **STUDY), "--out", folder / "out", "--executor", "mpi"
    return start(*arguments, launcher=(MPIEXEC, "-n", count), **options)


@needs_mpi
@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.slow
def test_mpi(tmp_path, whole, count):
    output, errors = (job := on_ranks(count, tmp_path)).communicate(timeout=300)
    assert job.returncode == 0, errors
    assert output.count("20,000 draws, 0 failed") == 1
    np.testing.assert_equal(contents(tmp_path / "out"), whole)


@needs_mpi
def test_bad_input_under_mpi_is_said_once(tmp_path):
    errors = (job := on_ranks(3, tmp_path, "sir-prc")).communicate(timeout=300)[1]
    assert job.returncode == 2
    assert errors.count("Did you mean") == 1


@needs_mpi
@pytest.mark.parametrize(("rank", "number"), [("2", signal.SIGKILL), ("1", signal.SIGTERM), ("0", signal.SIGTERM)])
@pytest.mark.slow
def test_a_rank_that_dies_ends_the_job_and_the_run_resumes(tmp_path, whole, rank, number):
    job = on_ranks(3, tmp_path)
    wait_until(lambda: saved_draws(tmp_path / "out"))
    ranks = {child.environ().get("PMI_RANK"): child for child in psutil.Process(job.pid).children(recursive=True)}
    ranks[rank].send_signal(number)
    said = "".join(job.communicate(timeout=100))
    assert job.returncode != 0
    assert ("BAD TERMINATION" if number == signal.SIGKILL else "Error: interrupted") in said
    assert "were already there" in on_ranks(2, tmp_path).communicate(timeout=300)[0]
    np.testing.assert_equal(contents(tmp_path / "out"), whole)


@needs_mpi
def test_an_error_on_a_rank_ends_the_job_with_its_message(tmp_path):
    cannot_compile = {
        "NUMBA_DISABLE_JIT": "1",
        "NUMBA_CPU_NAME": "generic",
        "ODESWEEP_CACHE_DIR": str(tmp_path / "empty"),
    }
    (tmp_path / "sitecustomize.py").write_text(
        f"import os\nif os.environ.get('PMI_RANK') == '1': os.environ.update({cannot_compile})\n"
    )
    broken = os.environ | {"PYTHONPATH": str(tmp_path)}
    errors = (job := on_ranks(2, tmp_path, env=broken)).communicate(timeout=300)[1]
    assert job.returncode != 0
    assert "Error: odesweep has no interpreted mode" in errors


def test_without_mpi4py_the_remedy_is_given(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    result = invoke("run", "sir-prcc", "--out", tmp_path, "--executor", "mpi")
    assert result.exit_code == 2
    assert "pip install mpi4py" in result.stderr


def test_a_rank_writes_its_own_draws_or_else_sends_them(tmp_path):
    solver, path = ChunkSolver(load_study(sir_study())), tmp_path / "draws"
    target, packed = Target(str(path), InTurn(10, solver.layout.bytes_a_draw)), solver.solve(range(10, 26))
    assert solver.solve_into(target, range(10, 26)).data.tobytes() == packed.data.tobytes()
    path.touch()
    sent = solver.solve_into(target, range(10, 26))
    assert sent.written_on and len(sent.data) == 16 and path.read_bytes() == packed.data.tobytes()


def test_draws_that_another_node_failed_to_write_are_noticed_and_solved_again(tmp_path, monkeypatch):
    solve = ChunkSolver.solve
    with monkeypatch.context() as patch, pytest.raises(OSError, match="not stored as their ranks wrote them"):
        patch.setattr(ChunkSolver, "solve", lambda self, x: solve(self, x)._replace(written_on="far" * (not x.start)))
        write(tmp_path, sir_study())
    np.testing.assert_equal(contents(write(tmp_path, sir_study())), contents(write(tmp_path / "fresh", sir_study())))
