"""Seconds from starting Python to the first result."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import measure
import numpy as np
import published_models

from odesweep.kernels.jit import templates

OURS = """
import sys, numpy, odesweep
sections = odesweep.load_model("malaria-vertical").system.sections()
sections["equations"]["R_h"] += " + " + sys.argv[1]  # a new number makes it a new model
odesweep.simulate(odesweep.Model(**sections), {"phi": numpy.linspace(0.2, 0.4, 256)}, [365])
"""
AFTER = """
import time, numpy, odesweep
model, phi = odesweep.load_model("malaria-vertical"), {"phi": numpy.linspace(0.2, 0.4, 256)}
began = time.perf_counter()
odesweep.gradient(model, "integral(I_h)", phi, end=365)
print(time.perf_counter() - began)
from workloads import ROBERTSON
began = time.perf_counter()
odesweep.simulate(ROBERTSON.model, {"k1": numpy.linspace(0.02, 0.06, 256)}, [1e5])
print(time.perf_counter() - began)
"""
DIFFRAX = """
import diffrax, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
def rates(t, y, phi):
    S, E, I, R, U, V, W = y
    a, b = 0.7 * phi * W * S / (S + E + I + R), 0.2 * phi * I * U / (U + V + W)
    return jnp.array([0.01 + 0.00136 * R - a - 0.00102 * S, a - 0.10102 * E, 0.1 * E - 0.00844 * I,
                      0.00297 * I - 0.00238 * R, 0.018 - b - 0.0039 * U, b - 0.0589 * V, 0.055 * V - 0.0039 * W])
def one(phi):
    start, control = jnp.array([1000.0, 20, 10, 0, 500, 10, 5]), diffrax.PIDController(rtol=1e-6, atol=1e-9)
    return diffrax.diffeqsolve(diffrax.ODETerm(rates), diffrax.Tsit5(), 0, 365, None, start, phi,
                               stepsize_controller=control).ys
jax.jit(jax.vmap(one))(jnp.linspace(0.2, 0.4, 256)).block_until_ready()
"""


PUBLISHED = """
import sys, time, libsbml, odesweep, odesweep.engine.api.simulate
began = time.perf_counter()
odesweep.simulate(odesweep.load_model(sys.argv[1]), times=[float(sys.argv[2])])
print(time.perf_counter() - began)
"""
EACH_METHOD = """
import odesweep
model = odesweep.Model(dimensions={"i": 20}, states={"x[i]": 1}, equations={"x": "-x"})
for method in "taylor", "dopri5", "rosenbrock":
    odesweep.simulate(model, times=[1], method=method)
"""


def published():
    """Each model is new, and the solver's loops are in the cache."""
    subprocess.run([sys.executable, "-c", EACH_METHOD], check=True)
    for each in published_models.models():
        began = time.perf_counter()
        own = float(subprocess.check_output([sys.executable, "-c", PUBLISHED, each.path, str(each.end)]))
        label = f"{each.name}, {time.perf_counter() - began:.1f} s with Python's start, and from reading the file"
        if not 100 < (states := len(each.model.states)) < 500:
            measure.verdict(label, own, 2 if states <= 100 else 15, "s", at_most=True)
        else:
            print(f"{label}: {own:.4g} s")


def main():
    measure.describe_machine("diffrax", "jax")
    templates.prebuild()  # as installing does, which is out of date if the source has changed since
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ODESWEEP_CACHE_DIR"] = folder

        def seconds(*arguments):
            return measure.command(sys.executable, "-c", *arguments, cwd=Path(__file__).parent)[0]

        empty = seconds(OURS, 1)
        after = subprocess.check_output([sys.executable, "-c", AFTER], cwd=Path(__file__).parent).split()
        for label, own in zip(("the first gradient", "the first stiff solve"), after, strict=True):
            measure.verdict(label, float(own), 2, "s", at_most=True)
        seconds(DIFFRAX)
        new, cached, theirs = np.median(
            [[seconds(OURS, n), seconds(OURS, n), seconds(DIFFRAX)] for n in range(2, 7)], 0
        )
        print(
            f"odesweep: {empty:.1f} s the first time ever, {new:.2f} s for a new model, {cached:.2f} s from the cache"
        )
        print(f"Diffrax: {theirs:.2f} s")
        measure.verdict("the first time ever", empty / theirs, 1, "of Diffrax's time", at_most=True)
        measure.verdict("a new model", new / theirs, 1, "of Diffrax's time", at_most=True)
        measure.verdict("from the cache", cached / theirs, 0.2, "of Diffrax's time", at_most=True)
        published()


if __name__ == "__main__":
    main()
