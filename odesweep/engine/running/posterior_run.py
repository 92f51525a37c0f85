"""Samples a study's posterior, and saves its runs between stages so that a kill loses little."""

import io
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from odesweep.engine.compute.diagnostics import reason
from odesweep.engine.inference.posterior import RUNS, Posterior, Sample
from odesweep.engine.inference.smc import Run
from odesweep.engine.machine.chunks import Workers, cut, interruptibly
from odesweep.engine.machine.safe_writes import write_whole

FOLDERS = "posterior-*"
SAVE_EVERY = 2.0  # seconds


def sampled(posterior: Posterior, folder: Path, threads: int, progress: Callable[[str, int, int], None]) -> Sample:
    folder.mkdir(parents=True, exist_ok=True)
    progress("Sampling the posterior", 0, 0)
    # One BLAS thread, so that sums do not depend on the number of threads.
    with _in_turn(folder / "lock"), threadpool_limits(1, "blas"):
        runs, saved = _load(path := folder / "runs.npz"), time.monotonic()

        def stage(which: range) -> tuple[int, Run]:
            i = going[which.start]
            return i, posterior.stage(i, runs.get(i), max(1, threads // len(going)))

        while going := [i for i in range(RUNS) if i not in runs or not runs[i].finished]:
            interruptibly(lambda: posterior.prediction.solver.kernel)
            done = list[tuple[int, Run]]()
            Workers(min(threads, RUNS)).run(
                stage, cut(len(going), 1), done.append, lambda: posterior.setup.cancelled.fill(1)
            )
            runs.update(done)
            _refuse_hopeless(posterior, runs)
            progress(
                f"Sampling the posterior, at tempering exponent {min(run.power for run in runs.values()):.1g} of 1",
                0,
                0,
            )
            if time.monotonic() - saved >= SAVE_EVERY or all(run.finished for run in runs.values()):
                _save(path, runs)
                saved = time.monotonic()
    return posterior.sample([runs[i] for i in range(RUNS)])


def _refuse_hopeless(posterior: Posterior, runs: dict[int, Run]) -> None:
    for run in (run for run in runs.values() if not np.isfinite(run.logs).any()):
        code = int(run.statuses[0].argmax())
        why = f"Most have status {code}: {reason(code)}" if code else "The data are impossible under every draw."
        raise posterior.place.error(f"none of {len(run.logs):,} draws from the priors has a likelihood above 0", why)


def _save(path: Path, runs: dict[int, Run]) -> None:
    arrays: dict[str, Any] = {f"{key} {i}": value for i, run in runs.items() for key, value in vars(run).items()}
    np.savez(buffer := io.BytesIO(), **arrays)
    write_whole(path, buffer.getvalue())


def _load(path: Path) -> dict[int, Run]:
    """Nothing if the file is missing or damaged. The same runs are then made again."""
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), path.open("rb") as opened:
        file = np.load(opened, allow_pickle=False)
        return {i: Run(*(file[f"{each.name} {i}"][()] for each in fields(Run))) for i in range(RUNS)}
    return {}


@contextmanager
def _in_turn(path: Path) -> Iterator[None]:
    """Shards wait for the first one's sample. Where the file system cannot lock, each makes the same one."""
    with path.open("ab") as lock:
        with suppress(ImportError, OSError):
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
