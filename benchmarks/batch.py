"""Large runs: how time and memory grow, what checkpoints cost, and what a second MPI rank gives."""

import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import measure
import numpy as np
import tomli_w

from odesweep.engine.machine.chunks import ChunkSizer, Workers
from odesweep.engine.running.resumable_run import ResumableRun
from odesweep.engine.storage.file_layout import FileLayout
from odesweep.kernels.solve.method_router import Kernel
from odesweep.studies.commands.loading import load_study

ODESWEEP = sys.executable, "-m", "odesweep"
DAILY = {"time": {"end": 365, "every": 1}, "keep": {"trajectories": ["I_h", "I_v"]}}


def run(folder, *options, launcher=(), **changes):
    """Seconds and megabytes of a run from nothing. The results stay in folder/out."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "study.toml").write_text(tomli_w.dumps(measure.study(**changes)))
    return measure.command(*launcher, *ODESWEEP, "run", folder / "study.toml", "--out", folder / "out", *options)


def growth(folder):
    run(folder, "--draws", 1000)
    one, ten = np.median([[run(folder, "--draws", draws) for draws in (10**6, 10**7)] for _ in range(3)], 0)
    print(f"One million draws: {one[0]:.1f} s. Ten million: {ten[0]:.1f} s.")
    measure.verdict("ten million against one", ten[0] / one[0], 11, at_most=True)
    measure.verdict("analysing them", measure.command(*ODESWEEP, "analyze", folder / "out")[1], 4000, "MB", True)
    seconds, megabytes = run(folder, "--draws", 10**7, "--shard", "0/1")
    measure.verdict(f"solving them, in {seconds:.1f} s", megabytes, 1000, "MB", at_most=True)
    began = time.perf_counter()
    ResumableRun(load_study(measure.study(), 10**7), folder / "out", lambda *_: None).assemble(Workers(1), solve=False)
    print(f"Merging them: {time.perf_counter() - began:.1f} s.\n")


def trajectories(folder):
    seconds, megabytes = run(folder, "--draws", 860_000, **DAILY)
    size = (folder / "out/ensemble.h5").stat().st_size / 1e9
    measure.verdict(
        f"{size:.1f} GB written, with bands and PRCC over time, in {seconds:.0f} s", megabytes, 1000, "MB", True
    )
    for precision in "float64", "float32":
        for compression in "none", "gzip":
            keep = DAILY["keep"] | {"precision": precision, "compression": compression}
            seconds, _ = run(folder, "--draws", 100_000, **DAILY | {"keep": keep})
            megabytes = (folder / "out/ensemble.h5").stat().st_size / 1e6
            print(f"{precision}, {compression}: {megabytes:.0f} MB, {seconds:.1f} s")


def checkpoints(folder, draws, **changes):
    """Against the same threads and chunks written straight into HDF5, with no ledger and no checksum."""
    plan, workers = load_study(measure.study(**changes), draws), Workers(2)
    layout, kernel = FileLayout(plan), Kernel(plan.draw_solver.problem, plan.stepping)

    def saved():
        shutil.rmtree(folder / "out", ignore_errors=True)
        ResumableRun(plan, folder / "out", lambda *_: None).assemble(workers)

    def solve(chunk):
        sample = plan.sampler.sample(chunk)
        solved = kernel.solve(plan.fixed | sample, len(chunk), plan.grid if plan.kept else plan.grid[:0])
        diagnostics = solved.method, solved.steps, solved.retries, solved.negative, solved.status
        return chunk, [
            np.arange(chunk.start, chunk.stop),
            *sample.values(),
            *solved.outputs,
            *diagnostics,
            *solved.kept,
        ]

    def plain():
        shutil.rmtree(folder / "out", ignore_errors=True)
        (folder / "out").mkdir()
        with h5py.File(folder / "out/plain.h5", "w") as file:
            sets = [file.create_dataset(each.path, draws, each.dtype) for each in layout.columns]
            sets += [file.create_dataset(each.path, (draws, len(plan.grid)), each.dtype) for each in layout.tables]

            def write(result):
                for dataset, rows in zip(sets, result[1], strict=True):
                    dataset[result[0].start : result[0].stop] = rows

            sizer = ChunkSizer([range(draws)], layout.values_a_draw, workers)
            sizer.note(draws, 0)
            workers.run(solve, sizer, write, kernel.cancel)
            file.flush()
            os.fsync(file.id.get_vfd_handle())

    seconds = measure.in_turns({"saved": saved, "plain": plain}, 11)
    cost = 100 * (np.median(seconds["saved"] / seconds["plain"]) - 1)
    measure.verdict(f"checkpoints, {draws:,} draws{' with daily trajectories' * bool(changes)}", cost, 10, "%", True)


def ranks(folder):
    mpiexec, options = (
        Path(sys.executable).with_name("mpiexec"),
        ("--executor", "mpi", "--threads", 1, "--shard", "0/1"),
    )
    rounds = [
        [run(folder, *options, "--draws", 10**7, launcher=(mpiexec, "-n", n))[0] for n in (1, 2)] for _ in range(3)
    ]
    one, two = np.transpose(rounds)
    print(f"Solving ten million draws: {np.median(one):.1f} s on one rank, {np.median(two):.1f} s on two")
    measure.verdict("two ranks against one", np.median(one / two), 1.8)
    # What the machine gives two processes that never talk to each other.
    shutil.rmtree(folder / "out")
    command = *ODESWEEP, "run", folder / "study.toml", "--out", folder / "out", "--draws", 10**7, "--threads", 1
    with ThreadPoolExecutor(2) as pool:
        apart = max(pool.map(lambda i: measure.command(*command, "--shard", f"{i}/2")[0], range(2)))
    print(f"Two shards side by side: {apart:.1f} s")


def main():
    measure.describe_machine("mpi4py", "mpich")
    with tempfile.TemporaryDirectory() as name:
        growth(folder := Path(name))
        trajectories(folder)
        checkpoints(folder, 10**6)
        checkpoints(folder, 100_000, **DAILY)
        ranks(folder)


if __name__ == "__main__":
    main()
