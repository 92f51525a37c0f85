"""Analyses of ensembles far larger than their memory. It needs 20 GB of disk, in the folder for temporary files."""

import tempfile
from pathlib import Path

import measure
from batch import ODESWEEP, run

VARY = measure.study()["vary"]
SOBOL = {"vary": dict(list(VARY.items())[:10]), "sobol": {}, "bands": {}}
# An output that is undefined in a few draws, so that no rank follows from the strata.
FAILING = {"outputs": measure.study()["outputs"] | {"undefined": "log(phi - 0.153)"}}


def analysed(folder, label, most, *options, **changes):
    """The draws are solved as a shard, so that merging and analysing are measured alone."""
    solving, _ = run(folder, "--shard", "0/1", *options, **changes)
    seconds, megabytes = measure.command(*ODESWEEP, "merge", folder / "out")
    analysing, own = measure.command(*ODESWEEP, "analyze", folder / "out") if most < 2000 else (float("nan"), 0)
    times = f"solved in {solving:.0f} s, merged and analysed in {seconds:.0f} s, analysed again in {analysing:.0f} s"
    measure.verdict(f"{label}, {times}", max(megabytes, own), most, "MB", at_most=True)


def main():
    measure.describe_machine()
    with tempfile.TemporaryDirectory() as name:
        analysed(folder := Path(name), "PRCC and bands of 2e7 draws", 1000, "--draws", 2 * 10**7, bands={})
        analysed(folder, "the same with failed draws", 1000, "--draws", 2 * 10**7, bands={}, **FAILING)
        analysed(folder, "PRCC and bands of 1e8 draws", 2000, "--draws", 10**8, bands={})
        for power, most in (21, 1000), (23, 2000):
            design = {"method": "sobol", "samples": 2**power}
            analysed(folder, f"Sobol and bands of {12 * 2**power:,} draws", most, design=design, prcc=None, **SOBOL)


if __name__ == "__main__":
    main()
