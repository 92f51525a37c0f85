"""Summarises the posterior's draws, and says whether its independent runs agree."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from odesweep.engine.compute.diagnostics import reason
from odesweep.engine.inference.posterior import RUNS, by_run
from odesweep.engine.inference.schema import PosteriorSettings
from odesweep.errors import counted, listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.posterior import figures, netcdf, predictive
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.histograms import Before, histograms
from odesweep.studies.reporting.spreads import shown, spread
from odesweep.studies.reporting.subject import Subject

# The limits of Vehtari et al., Bayesian Analysis 16, 2021. Few draws loosen both, since chance alone would pass them.
R_HAT, LEAST_SIZE = 1.01, 400
# Runs whose log evidence has a larger standard deviation have not found the same posterior.
EVIDENCE_SPREAD = 1.0
# The shares of failed solves that are worth a warning: among draws from the priors, and beside the posterior.
OF_PRIOR, OF_LAST_STAGE = 0.01, 0.001


def analyse(subject: Subject, settings: PosteriorSettings, pool: Executor) -> Findings:
    posterior, facts, findings = subject.plan.posterior, subject.posterior, Findings("Posterior")
    assert posterior
    subject.progress("Checking the posterior", 0, 0)
    every = {name: dataset[:] for name, dataset in subject.ensemble.parameters.items()}
    rows = subject.ok if subject.selected is not None and subject.ok.any() else slice(None)
    columns = {name: own for name, values in every.items() if len(own := values[rows][np.isfinite(values[rows])])}
    keys = ["parameter", "mean", "sd", "q025", "median", "q975", "ess", "r_hat"]
    records = [{"parameter": x, **spread(values), **diagnostics(every[x])} for x, values in columns.items()]
    judged = pd.DataFrame(records)[keys]
    share = 1 if isinstance(rows, slice) else rows.mean()  # a selection keeps its share of the effective draws
    table = findings.csv["posterior"] = judged.assign(ess=share * judged["ess"])
    lines = [(x[0], *(shown(y, 4) for y in x[1:6]), shown(np.round(x[6])), f"{x[7]:.3f}") for x in table.to_numpy()]
    header = "parameter", "mean", "sd", "2.5 %", "median", "97.5 %", "effective sample size", "R-hat"
    findings.items.append(Table("The posterior", header, lines, range(1, 8), headline=True))
    _describe(subject, settings, findings)
    _judge(judged[judged["parameter"].isin(posterior.names)], subject.ensemble.draws, facts, findings)
    medians = (f"{x[0]} {shown(x[4], 3)} ({shown(x[3], 3)} to {shown(x[5], 3)})" for x in table.to_numpy())
    findings.main.append(f"Posterior medians, with 95 % intervals: {listing(medians, 4)}.")
    findings.csv["posterior-runs"] = pd.DataFrame(
        {"run": range(RUNS), **{key: facts[key] for key in ("particles", "stages", "log_evidence")}}
    )
    priors = {name: subject.plan.varied[name] for name in posterior.names}
    geometric = [name for name, each in priors.items() if each.family == "loguniform"]
    pairs = {
        name: (columns[name], Before(x.probabilities, x.low, x.high, name in geometric)) for name, x in priors.items()
    }
    caption = "Each parameter's posterior, and its prior over the same range."
    findings.items.append(histograms("posterior-priors", caption, pairs, ("posterior", "prior")))
    findings.items += [figures.pairs({name: columns[name] for name in priors}, geometric)] * (len(priors) > 1)
    findings.files["posterior.nc"] = netcdf.as_file(every, *predictive.add(subject, settings, findings), facts)
    return findings


def diagnostics(values: Floats) -> dict[str, float]:
    """The bulk effective size and the rank-normalised R-hat. Within a run, related particles are neighbours."""
    from arviz_stats.base import array_stats

    if not np.isfinite(values).all():
        return {"ess": np.nan, "r_hat": np.nan}
    with np.errstate(all="ignore"):
        return {"ess": float(array_stats.ess(by_run(values))), "r_hat": float(array_stats.rhat(by_run(values)))}


def _describe(subject: Subject, settings: PosteriorSettings, findings: Findings) -> None:
    posterior, facts = subject.plan.posterior, subject.posterior
    assert posterior
    logs, data = np.array(facts["log_evidence"]), posterior.data
    families = listing((f"{name} ({family.replace('_', ' ')})" for name, family in settings.families.items()), 12)
    findings.text += [
        f"The data are {np.count_nonzero(data.weights):,} values of {families}, at times {data.times[0]:g} to "
        f"{data.times[-1]:g}. "
        + f"Time 0 is {settings.origin}. " * bool(settings.origin)
        + f"Source: {settings.source}" * bool(settings.source),
        f"The draws are from {RUNS} independent runs of tempered sequential Monte Carlo, each with "
        f"{facts['particles']:,} particles and up to {max(facts['stages'])} stages. The log evidence is "
        f"{logsumexp(logs) - np.log(RUNS):.2f}, with a standard error of {logs.std(ddof=1) / RUNS**0.5:.2f}. "
        f"In other analyses the baseline is draw {facts['best_draw']}, which agrees best with the data and the priors.",
    ]
    if idle := [name for name in subject.plan.varied if name not in posterior.names]:
        findings.text.append(f"The data do not depend on {listing(idle)}, so those values are drawn from the prior.")
    solves, failed = _counts(facts["statuses_all"])
    findings.text.append(
        f"The sampler solved the model {solves:,} times, with {counted(sum(failed.values()), 'failure')}."
        + " A failed solve is given zero likelihood." * bool(failed)
    )
    rows = [(str(code), f"{count:,}", reason(code).partition(". ")[0]) for code, count in failed.items()]
    findings.items += [Table("Failed solves of the sampler", ("status", "solves", "meaning"), rows, (1,))] * bool(rows)
    for key, limit, what, effect in (
        (
            "statuses_prior",
            OF_PRIOR,
            "draws from the priors",
            "The posterior and the evidence leave out that part of the prior.",
        ),
        ("statuses_last_stage", OF_LAST_STAGE, "moves within the posterior", "The posterior may be cut off there."),
    ):
        solves, failed = _counts(facts[key])
        if (share := sum(failed.values()) / max(solves, 1)) > limit:
            code = max(failed, key=failed.__getitem__)
            findings.warnings.append(
                f"{100 * share:.2g} % of the {what} failed. {effect} Most have status {code}: {reason(code)}"
            )


def _counts(statuses: Mapping[str, int]) -> tuple[int, dict[int, int]]:
    return sum(statuses.values()), {int(code): count for code, count in statuses.items() if int(code)}


def _judge(table: pd.DataFrame, draws: int, facts: Mapping[str, Any], findings: Findings) -> None:
    faults, limit, least = [], max(R_HAT, 1 + 16 / draws), min(LEAST_SIZE, draws / 5)
    if min(facts["powers"]) < 1:
        faults.append(f"a run ended with its tempering exponent at {min(facts['powers']):.2g}, short of 1")
    if len(names := table["parameter"][~(table["r_hat"] <= limit)]):
        faults.append(f"R-hat is above {limit:.3g} for {listing(names)}")
    if len(names := table["parameter"][~(table["ess"] >= least)]):
        faults.append(f"the effective sample size is below {least:.0f} for {listing(names)}")
    if np.std(facts["log_evidence"], ddof=1) > EVIDENCE_SPREAD:
        faults.append(f"the runs' log evidence differs by {np.ptp(facts['log_evidence']):.3g}")
    if faults:
        findings.complete = False
        findings.warnings.append(
            f"The posterior has NOT converged: {'; '.join(faults)}. Do not use its draws. Give [posterior] more "
            f"particles than {facts['particles']:,}, or narrow the priors."
        )
