"""A whole Sobol study of about a million runs against SALib, on one core.

A skilled user gives SALib a compiled loop. The naive one calls odeint on a Python function, and is timed on a few runs.
"""

import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import measure
import numpy as np
import rk4_peers as peers
import tomli_w
from SALib.analyze import sobol as analyze
from SALib.sample import sobol as sample
from scipy.integrate import odeint
from workloads import VERTICAL

import odesweep
from odesweep.engine.design import salib_designs
from odesweep.kernels.solve.method_router import Kernel
from odesweep.studies.analyses.sobol import analysis as estimators
from odesweep.studies.reporting.drawing import rendering

SAMPLES, CHECKED, TIMED = 2**16, 20_000, 1000
STUDY = measure.study(design={"method": "sobol", "samples": SAMPLES}, outputs={"burden": "integral(I_h)"}, sobol={})
del STUDY["prcc"]
NAMES = list(STUDY["vary"])
BOUNDS = [[0.5 * VERTICAL.model.parameters[name], 1.5 * VERTICAL.model.parameters[name]] for name in NAMES]


def loop(rows, tolerance):
    def one(row):
        p = dict(zip(NAMES, row.tolist(), strict=True))

        def rates(y, t):
            return [*VERTICAL.rates(t, y.tolist()[:7], p, None), y[2]]

        return odeint(rates, [*VERTICAL.initial, 0], [0, 365], rtol=tolerance, atol=tolerance, mxstep=10**6)[1, 7]

    return np.array([one(row) for row in rows])


def timed(call, *arguments, **options):
    began = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - began


def watch(owner, name, label, spent):
    original = getattr(owner, name)

    def call(*arguments):
        result, seconds = timed(original, *arguments)
        spent[label] += seconds
        return result

    setattr(owner, name, call)


def main():
    measure.describe_machine("SALib")
    spent = Counter()
    watch(Kernel, "solve", "kernel", spent)
    watch(salib_designs.SobolBases, "__call__", "SALib", spent)
    watch(estimators.Sample, "indices", "SALib", spent)
    watch(rendering, "render", "figures", spent)
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for _ in range(6):
            spent.clear()
            tables, seconds = timed(odesweep.run_study, STUDY, Path(folder, "out"), threads=1, overwrite=True)
            runs.append((seconds, dict(spent)))
        seconds, parts = sorted(runs[1:], key=lambda run: run[0])[2]
        with odesweep.open_ensemble(Path(folder, "out")) as ensemble:
            y = ensemble.outputs["burden"][:]
        Path(folder, "study.toml").write_text(tomli_w.dumps(STUDY))
        command = sys.executable, "-m", "odesweep", "run", Path(folder, "study.toml"), "--out", Path(folder, "out")
        whole = min(measure.command(*command, "--overwrite", "--threads", 1)[0] for _ in range(3))
    problem = {"num_vars": len(NAMES), "names": NAMES, "bounds": BOUNDS}
    x, sampling = timed(sample.sample, problem, SAMPLES, calc_second_order=False, seed=0)
    theirs, analysing = timed(analyze.analyze, problem, y, calc_second_order=False)
    np.testing.assert_allclose(tables["sobol"]["ST"], theirs["ST"], atol=1e-12)
    some = np.arange(CHECKED) * (len(x) // CHECKED)
    true = peers.scalar(x[some], 16 * peers.END)[:, 1]
    steps = peers.steps_within(error := abs(y[some] / true - 1).max(), x[some])
    compiled = timed(peers.scalar, x, steps)[1]
    for tolerance in 10.0 ** -np.arange(4, 12.1, 0.5):
        found, naive = timed(loop, x[some[:TIMED]], tolerance)
        if abs(found / true[:TIMED] - 1).max() <= error:
            break
    else:
        raise SystemExit("odeint never reaches the same error")
    naive *= len(x) / TIMED
    print(f"{len(x):,} runs, worst error {error:.1e}")
    print(f"SALib samples for {sampling:.1f} s and analyses for {analysing:.1f} s")
    print(f"odesweep: {seconds:.2f} s, of which", {key: round(value, 2) for key, value in parts.items()})
    print(f"the command, with its imports: {whole:.1f} s")
    for label, solving in {f"RK4 in Numba, {steps} steps": compiled, f"odeint at {tolerance:.0e}": naive}.items():
        total = sampling + solving + analysing
        print(f"{label}: {total:.0f} s, {total / seconds:.1f} times run_study, {total / whole:.1f} times the command")
    measure.verdict(
        "outside the kernel and SALib", 100 * (1 - (parts["kernel"] + parts["SALib"]) / seconds), 20, "%", True
    )


if __name__ == "__main__":
    main()
