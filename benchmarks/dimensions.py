"""Stratified models on one core: how compiling and solving grow with size, and two models against their peers.

`solvers.py` has the 200-state model against Diffrax.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import malaria_by_hand
import measure
import numpy as np
from workloads import AGES

import odesweep

FIRST_RESULT = """
import json, resource, sys, time
import numpy, odesweep, workloads
import odesweep.kernels.codegen.emit
odesweep.simulate
build, groups = getattr(workloads, sys.argv[1]), int(sys.argv[2])
draws, began = {"beta": numpy.linspace(0.2, 0.4, 8)}, time.perf_counter()
odesweep.simulate(model := build(groups), draws, [1e-3], threads=1)
ready = time.perf_counter()
odesweep.simulate(model, draws, [100], threads=1)
print(json.dumps([ready - began, (time.perf_counter() - ready) / 8, resource.getrusage(0).ru_maxrss / 976.6]))
"""
STATES = "S", "T", "D", "A", "U", "P", "IB", "IC", "Sv", "Ev", "Iv"
VARIED = "m", "ft", "cA", "s2", "mu", "a", "rA"


def first_result(build, groups):
    """Seconds to read and compile a new model, seconds to solve a draw, and peak megabytes."""
    command = [sys.executable, "-c", FIRST_RESULT, build, str(groups)]
    return json.loads(subprocess.run(command, cwd=Path(__file__).parent, capture_output=True, check=True).stdout)


def sizes():
    first_result("ring", 20)  # the solver itself is compiled once
    small, large = np.median([[first_result("ring", n + turn)[0] for n in (30, 3000)] for turn in range(3)], 0)
    print(f"reading and compiling a ring: {small:.2f} s for 30 patches, {large:.2f} s for 3,000")
    measure.verdict("3,000 patches against 30", large / small, 3, at_most=True)
    for states in 1000, 10_000, 100_000:
        ready, solving, memory = first_result("ring", states // 4)
        print(f"{states:7,} states: {ready:.1f} s to read and compile, {1e3 * solving:.2f} ms a draw, {memory:.0f} MB")
    measure.verdict("the first result for 200 states", first_result("age_structured", 50)[0], 3, "s", at_most=True)


def malaria_draws(model, count):
    shares = np.random.default_rng(1).uniform(0.7, 1.3, (len(VARIED), count))
    return {name: model.parameters[name] * row for name, row in zip(VARIED, shares, strict=True)}


def against_numba(model, years):
    draws, end = malaria_draws(model, 32), 365.0 * years
    rows = np.column_stack(np.broadcast_arrays(*({**model.parameters} | draws).values()))
    true = malaria_by_hand.solve(rows, end, 1e-12, 1e-20)

    def ours():
        run = odesweep.simulate(model, draws, [end], threads=1)
        return np.hstack([run[name].reshape(len(rows), -1) for name in STATES])

    def by_hand(rtol):
        return malaria_by_hand.solve(rows, end, rtol, 1e-6 * rtol)

    error = abs(ours() / true - 1).max()
    rtol = next(x for x in 10 ** -np.arange(4, 12, 0.25) if abs(by_hand(x) / true - 1).max() <= error)
    seconds = measure.in_turns({"ours": ours, "by hand": lambda: by_hand(rtol)}, 7)
    rates = ", ".join(f"{name} {len(rows) / np.median(each):.0f}" for name, each in seconds.items())
    print(f"\nmalaria-age to day {end:g}, worst error {error:.1e}: draws a second, {rates}")
    measure.verdict("  against Numba by hand", np.median(seconds["by hand"] / seconds["ours"]), 5)


def gradient(name, model, output, draws):
    function, rows = (
        odesweep.as_function(model, output, list(draws), end=365, threads=1),
        np.column_stack([*draws.values()]),
    )
    calls = {
        "solve": lambda: function(rows),
        "gradient": lambda: odesweep.gradient(model, output, draws, end=365, threads=1),
    }
    seconds = measure.in_turns(calls, 3)
    label = f"the gradient of {name} by {len(model.parameters) + len(model.states):,} inputs"
    measure.verdict(label, np.median(seconds["gradient"] / seconds["solve"]), 4, "solves", at_most=True)


def main():
    measure.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ODESWEEP_CACHE_DIR"] = folder
        sizes()
        malaria = odesweep.load_model("malaria-age")
        for years in 1, 10, 30:
            against_numba(malaria, years)
        gradient("200 states", AGES.model, "integral(sum(I))", dict(zip(AGES.varied, AGES.draws(2048).T, strict=True)))
        gradient("malaria-age", malaria, "integral(sum(cases))", malaria_draws(malaria, 128))


if __name__ == "__main__":
    main()
