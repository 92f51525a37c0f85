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
    """The fewest steps, from a list, at which the script's worst error in the burden is no larger than ours.

    Its peak, taken at the steps, is far less accurate than ours, and is not held against it.
    """
    with odesweep.open_ensemble(directory) as ensemble:
        table = np.column_stack([ensemble.parameters[name][:CHECKED] for name in peers.PARAMETERS])
        ours = ensemble.outputs["burden"][:CHECKED]
    true = peers.scalar(table, 365 * 16)[:, 1]
    error = np.abs(ours / true - 1).max()
    for steps in (73 * k for k in range(1, 60)):
        if (theirs := np.abs(peers.scalar(table, steps)[:, 1] / true - 1).max()) <= error:
            print(f"worst error in the burden: odesweep {error:.2g}, the script {theirs:.2g} with {steps} steps")
            return steps
    raise SystemExit("no step count reaches the same error")


def cost_of_accuracy(folder):
    """The share of a warm command that it spends on measuring its own error."""
    for draws, rounds, target in (DRAWS, 9, 5), (1000, 15, 30):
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
    measure.describe_machine("pingouin")
    with tempfile.TemporaryDirectory() as folder:
        out, csv = Path(folder, "out"), Path(folder, "script.csv")
        ours = (sys.executable, "-m", "odesweep", "run", measure.STUDY, "--out", out, "--overwrite")
        script = (sys.executable, Path(__file__).with_name("glued_script.py"))
        cost_of_accuracy(folder)
        cold, _ = measure.command(*ours, env=os.environ | {"ODESWEEP_CACHE_DIR": f"{folder}/cache"})
        measure.command(*ours)
        steps = equal_error_steps(out)
        measure.command(*script, 1000, steps, csv)
        runs = [measure.command(*ours) for _ in range(3)]
        seconds, megabytes = measure.command(*script, DRAWS, steps, csv)
        runs += [measure.command(*ours) for _ in range(3)]
        both = pd.read_csv(out / "prcc.csv").merge(pd.read_csv(csv), on=["output", "parameter"])
        np.testing.assert_allclose(both["prcc"], both["r"], atol=0.01)  # the two designs differ by chance
    warm = np.median([run[0] for run in runs])
    print(f"odesweep: {warm:.2f} s warm, {cold:.1f} s with an empty cache")
    print(f"the script: {seconds:.0f} s, {megabytes:.0f} MB")
    measure.verdict("against the script", seconds / warm, 25)
    measure.verdict("peak memory", max(run[1] for run in runs), 1000, "MB", at_most=True)
    print(f"odesweep --help: {min(measure.command(*ours[:3], '--help')[0] for _ in range(5)):.2f} s")


if __name__ == "__main__":
    main()
