"""The whole million-draw command against a glued script, each as a new process with warm caches."""

import functools
import os
import sys
import tempfile
from pathlib import Path

import measure
import numpy as np
import pandas as pd
import rk4_peers as peers
import tomli_w

import odesweep

DRAWS, CHECKED = 1_000_000, 20_000


def equal_error_steps(directory):
    """The fewest steps at which the script's worst error in the burden is no larger than ours.

    Its peak, taken at the steps, is far less accurate than ours, and is not held against it.
    """
    with odesweep.open_ensemble(directory) as ensemble:
        table = np.column_stack([ensemble.parameters[name][:CHECKED] for name in peers.PARAMETERS])
        ours = ensemble.outputs["burden"][:CHECKED]
    steps = peers.steps_within(error := np.abs(ours / peers.scalar(table, 365 * 16)[:, 1] - 1).max(), table)
    print(f"worst error in the burden {error:.2g}, for which the script takes {steps} steps")
    return steps


def cost_of_accuracy(folder):
    """The share of a warm command that it spends on measuring its own error."""
    for draws, rounds, target in (DRAWS, 5, 5), (1000, 7, 30):
        calls = {}
        for on in True, False:
            path = Path(folder, f"{on}.toml")
            path.write_text(tomli_w.dumps(measure.study(accuracy=on)))
            command = sys.executable, "-m", "odesweep", "run", path, "--draws", draws, "--out", f"{folder}/{on}"
            calls[on] = functools.partial(measure.command, *command, "--overwrite")
        seconds = measure.in_turns(calls, rounds)
        more = 100 * (np.median(seconds[True] / seconds[False]) - 1)
        measure.verdict(f"measuring the error of {draws:,} draws", more, target, "% more", at_most=True)


def main():
    measure.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        out, csv = Path(folder, "out"), Path(folder, "script.csv")
        ours = (sys.executable, "-m", "odesweep", "run", measure.STUDY, "--out", out, "--overwrite")
        script = (sys.executable, Path(__file__).with_name("glued_script.py"))
        cost_of_accuracy(folder)
        cold, _ = measure.command(*ours, env=os.environ | {"ODESWEEP_CACHE_DIR": f"{folder}/cache"})
        measure.command(*ours)
        steps = equal_error_steps(out)
        measure.command(*script, 1000, steps, csv)
        runs, theirs = zip(
            *[(measure.command(*ours), measure.command(*script, DRAWS, steps, csv)) for _ in range(3)], strict=True
        )
        both = pd.read_csv(out / "prcc.csv").merge(pd.read_csv(csv), on=["output", "parameter"])
        np.testing.assert_allclose(both["prcc"], both["r"], atol=0.01)  # the two designs differ by chance
    warm, (seconds, megabytes) = np.median([run[0] for run in runs]), np.median(theirs, 0)
    print(f"odesweep: {warm:.2f} s warm, {cold:.1f} s with an empty cache")
    print(f"the script: {seconds:.1f} s, {megabytes:.0f} MB")
    measure.verdict("against the script", seconds / warm, 10)
    measure.verdict("peak memory", max(run[1] for run in runs), 1000, "MB", at_most=True)
    print(f"odesweep --help: {min(measure.command(*ours[:3], '--help')[0] for _ in range(5)):.2f} s")


if __name__ == "__main__":
    main()
