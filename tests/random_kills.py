"""Kills solving, merging, extending and analysing at random moments, and checks that nothing is lost or changed.

`python tests/random_kills.py 1000` makes so many kills. The tests make a few.
"""

import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from helpers import contents, sir_study

from odesweep.engine.machine import chunks
from odesweep.engine.storage.checkpoints import Shard
from odesweep.studies.commands import analyze, run, shards
from odesweep.studies.commands.loading import load_study
from odesweep.studies.reporting.drawing import rendering

WORKERS = chunks.Workers(1)


def quiet(*_):
    pass


def steps(study):
    """Each goes on from the one before."""
    plan = load_study(study)

    def solve(out):
        for i in range(2):
            run.run_shard(plan, out, Shard(i, 2), WORKERS, False, quiet)

    return {
        "solving": solve,
        "merging": lambda out: shards.merge(out, WORKERS, False, quiet),
        "extending": lambda out: run.extend(out, 2 * plan.draws, WORKERS, quiet),
        "analysing": lambda out: analyze.analyse(out, WORKERS, False, quiet),
    }


def results(out):
    if not (out / "ensemble.h5").exists():
        return None
    assert "  all checksums match" in shards.status(out, True, quiet)
    return contents(out)


def listing(out):
    return {path.name: path.read_bytes() if path.suffix == ".csv" else None for path in out.iterdir()}


def same(first, second):
    try:
        np.testing.assert_equal(first, second)
    except AssertionError:
        return False
    return True


def killed(step, out, seconds):
    """Whether it was still running then."""
    if not (pid := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)  # which ends the process at once, as SIGKILL does
            signal.setitimer(signal.ITIMER_REAL, seconds)
            step(out)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    assert code in (0, -signal.SIGALRM)
    return bool(code)


def trial(folder, count, seed):
    """Gives the kills of each step. After each, the old ensemble or the new one must be there, whole."""
    random, kills, cycle = np.random.default_rng(seed), Counter(), 0
    plans, known, seconds = {}, {}, {}
    for compression in "none", "gzip":
        keep = {"trajectories": ["I"], "compression": compression}
        plans[compression] = steps(sir_study(design={"draws": 1500}, keep=keep, accuracy={"draws": 0}))
        for name, step in plans[compression].items():
            began = time.monotonic()
            step(out := folder / compression)
            seconds[name], known[compression, name] = time.monotonic() - began, (results(out), listing(out))
    while kills.total() < count:
        compression, before, out = ("none", "gzip")[(cycle := cycle + 1) % 2], None, folder / "out"
        for name, step in plans[compression].items():
            after, files = known[compression, name]
            # Early moments are the likelier, since the analysis at the end of each step takes most of its time.
            longest = seconds[name]
            while killed(step, out, 1e-4 + longest * random.random() ** 2):
                kills[name], longest = kills[name] + 1, 1.2 * longest  # so that it ends on a busy machine too
                assert same(found := results(out), before) or same(found, after), name
            assert same(before := results(out), after) and listing(out) == files, name
        shutil.rmtree(out)
    return kills


if __name__ == "__main__":
    warnings.simplefilter("ignore", DeprecationWarning)
    rendering.render, chunks.LARGEST_CHUNK = lambda *_: dict.fromkeys(("png", "pdf"), b""), 128
    with tempfile.TemporaryDirectory() as name:
        print(
            dict(trial(Path(name), int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)), "and nothing was lost"
        )
