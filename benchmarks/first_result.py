"""Seconds from starting Python to the first result, and how compiling grows with a model's size."""

import os
import sys
import tempfile
import time
from pathlib import Path

import measure
import numpy as np
from workloads import age_structured

import odesweep

OURS = """
import sys, numpy, odesweep
sections = odesweep.load_model("malaria-vertical").system.sections()
sections["equations"]["R_h"] += " + " + sys.argv[1]  # a new number makes it a new model
odesweep.simulate(odesweep.Model(**sections), {"phi": numpy.linspace(0.2, 0.4, 256)}, [365])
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


def patches(count):
    """A ring of SEIR patches, which has no matrix for the compiler to find."""
    equations = {}
    for i in range(count):
        new = f"beta * S{i} * (I{i} + 0.1 * I{(i + 1) % count}) / (S{i} + E{i} + I{i} + R{i})"
        equations |= {f"S{i}": f"-{new}", f"E{i}": f"{new} - 0.2 * E{i}"}
        equations |= {f"I{i}": f"0.2 * E{i} - 0.1 * I{i}", f"R{i}": f"0.1 * I{i}"}
    return odesweep.Model(parameters={"beta": 0.3}, states=dict.fromkeys(equations, 1), equations=equations)


def main():
    measure.describe_machine("diffrax", "jax")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["ODESWEEP_CACHE_DIR"] = folder

        def seconds(*arguments):
            return measure.command(sys.executable, "-c", *arguments, cwd=Path(__file__).parent)[0]

        empty = seconds(OURS, 1)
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

        odesweep.simulate(patches(2), times=[1], method="dopri5")
        for build in age_structured, patches:
            for states in 100, 200, 400:
                began = time.perf_counter()
                odesweep.simulate(build(states // 4), times=[1], method="dopri5")
                print(f"{build.__name__}, {states} states: {time.perf_counter() - began:.1f} s to parse and compile")


if __name__ == "__main__":
    main()
