"""Effective draws a second on lynx and hare, against NumPyro's NUTS over Diffrax. One core, compiling not counted."""

import os
import tempfile
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from arviz_stats.base import array_stats
from measure import describe_machine, verdict
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

from odesweep.engine.inference.posterior import by_run
from odesweep.engine.running.posterior_run import sampled
from odesweep.studies.commands.loading import load_study

numpyro.enable_x64()
REFERENCE = pd.read_csv(Path(__file__).parents[1] / "tests/fixtures/lynx-hare-posterior.csv", index_col=0)
WARM_UP, CHAINS = 500, 4


def model(times, pelts):
    rates = [
        numpyro.sample(name, dist.TruncatedNormal(mean, sd, low=0))
        for name, mean, sd in (("alpha", 1, 0.5), ("beta", 0.05, 0.05), ("gamma", 1, 0.5), ("delta", 0.05, 0.05))
    ]
    start = jnp.stack([numpyro.sample(name, dist.LogNormal(np.log(10), 1)) for name in ("hare", "lynx")])
    sd = jnp.stack([numpyro.sample(name, dist.LogNormal(-1, 1)) for name in ("sd_hare", "sd_lynx")])

    def logs(t, y, p):
        """In logarithms, which keeps the states positive and takes fewer steps."""
        return jnp.stack([p[0] - p[1] * jnp.exp(y[1]), p[3] * jnp.exp(y[0]) - p[2]])

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(logs),
        diffrax.Tsit5(),
        0.0,
        20.0,
        0.1,
        jnp.log(start),
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        adjoint=diffrax.ForwardMode(),
        max_steps=1000,
        throw=False,
    )
    numpyro.sample("pelts", dist.LogNormal(solution.ys, sd), obs=pelts)


def judged(name, chains, seconds):
    """`chains` has each parameter by chain and draw."""
    size = min(float(array_stats.ess(np.asarray(x))) for x in chains.values())
    r_hat = max(float(array_stats.rhat(np.asarray(x))) for x in chains.values())
    off = max(abs(np.mean(x) - REFERENCE["mean"][key]) / REFERENCE["std"][key] for key, x in chains.items())
    wide = max(abs(np.std(x) / REFERENCE["std"][key] - 1) for key, x in chains.items())
    print(
        f"{name}: {seconds:.1f} s, least effective size {size:,.0f}, {size / seconds:.1f} a second, R-hat {r_hat:.3f}, "
        f"means within {off:.3f} sd, sds within {wide:.1%}"
    )
    return size / seconds


def by_nuts(data, draws, dense):
    """It starts at the reference's means, since a chain from the priors can stick in a local mode."""
    arguments = jnp.array(data["time"]), jnp.column_stack([jnp.array(data[name]) for name in ("hare", "lynx")])
    start = init_to_value(values=REFERENCE["mean"].to_dict())
    kernel = NUTS(model, dense_mass=dense, forward_mode_differentiation=True, init_strategy=start)

    @jax.jit
    def chain(key):
        run = MCMC(kernel, num_warmup=WARM_UP, num_samples=draws // CHAINS, progress_bar=False)
        run.run(key, *arguments)
        return run.get_samples()

    compiled = chain.lower(jax.random.key(0)).compile()
    began = time.perf_counter()
    chains = [jax.block_until_ready(compiled(jax.random.key(i))) for i in range(CHAINS)]
    seconds = time.perf_counter() - began
    return judged(
        f"NUTS, {'dense' if dense else 'diagonal'}", {x: np.array([y[x] for y in chains]) for x in chains[0]}, seconds
    )


def by_odesweep(plan):
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        sample = sampled(plan.posterior, Path(folder), 1, lambda *_: None)
        seconds = time.perf_counter() - began
    return judged(
        f"odesweep, {sum(sample.facts['statuses_all'].values()):,} solves",
        {x: by_run(y) for x, y in sample.columns.items()},
        seconds,
    )


def main():
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before JAX starts its threads
    describe_machine("numpyro", "diffrax", "jax")
    for draws in 4000, 10_000:  # the catalog's study, and as many as the reference has
        plan = load_study("lynx-hare-posterior", draws)
        ours = [by_odesweep(plan) for _ in range(3)][1:]
        theirs = by_nuts(plan.file.posterior.data, draws, dense=True)
        ours = np.mean([*ours, by_odesweep(plan)])
        verdict(f"{draws:,} draws, against NUTS with a dense mass matrix", ours / theirs, 10)
        if draws == 4000:
            verdict("with its default, diagonal one", ours / by_nuts(plan.file.posterior.data, draws, False), 10)


if __name__ == "__main__":
    main()
