"""What the posterior predicts for each row of the data and beyond them, in each scenario."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtr

from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.inference.observations import Observations
from odesweep.engine.inference.posterior import RUNS, VALUES_AT_ONCE
from odesweep.engine.inference.prediction import Predicted, Prediction
from odesweep.engine.inference.schema import PosteriorSettings
from odesweep.engine.machine.chunks import gathered
from odesweep.engine.model.inputs import dates_of
from odesweep.kernels.arrays import Floats, Values
from odesweep.studies.analyses.posterior import figures
from odesweep.studies.analyses.posterior.settings import MOST_PREDICTIONS, with_forecast
from odesweep.studies.reporting.findings import Findings
from odesweep.studies.reporting.spreads import drawn
from odesweep.studies.reporting.subject import Subject

# The check of the bands warns at this level, so that it seldom does by chance.
UNLIKELY = 1e-3


def add(subject: Subject, settings: PosteriorSettings, findings: Findings) -> tuple[Observations, Floats, Floats]:
    """Gives the data, and by draw, series and row the baseline's simulated values and log likelihoods."""
    plan, data = subject.plan, with_forecast(subject.plan, settings)
    assert plan.posterior
    likelihood, tables = plan.posterior.likelihood, []
    draws = min(plan.draws, max(8, MOST_PREDICTIONS // data.values.size // RUNS) * RUNS)
    values = subject.started(subject.inputs(np.arange(draws)), draws)
    kept = subject.ok[:draws] if subject.selected is not None else np.ones(draws, bool)
    levels, simulated = [0.5, 0.5 - settings.confidence / 2, 0.5 + settings.confidence / 2], {}
    dates = dates_of(data.times, settings.origin, plan.model.system.file.time_unit) if settings.origin else None
    for name in plan.solver.solvers:
        subject.progress("Predicting the data", 0, 0)
        setup = plan.solver.solvers[name].setup
        own = values if name == BASELINE else plan.scenarios[name].applied(values)
        mean, spread, status = _predicted(Prediction(setup, settings, data, plan.posterior.place), own, draws, subject)
        findings.warnings += [f"Predicting the data in the {_title(name)}: {text}" for text in failures(status)]
        good, noisy = (status == 0) & ~(spread <= 0).any((1, 2)), np.full(mean.shape, np.nan)
        # Every scenario has the same noise, so that their bands differ by their effects.
        noisy[good] = likelihood.simulate(
            mean[good], data.usual_weights, spread[good], np.random.default_rng(plan.seed)
        )
        if name == BASELINE:
            costs = likelihood.each("cost", data.values, data.weights, mean, spread)
            simulated = {"values": noisy, "logs": -(costs + likelihood.each("constant", data.values, data.weights)) / 2}
        if (good := good & kept).any():
            ends = np.quantile(mean[good], levels, 0), np.quantile(noisy[good], levels[1:], 0)
            tables.append(_table(data, name, dates, *ends))
    if tables:
        table = findings.csv["posterior-predictive"] = pd.concat(tables)
        _check(table[table["scenario"] == BASELINE].dropna(subset="observed"), settings.confidence, findings)
        wanted = drawn(data.names)
        findings.items += [
            figures.bands(str(name), own, settings)
            for name, own in table.groupby("series", sort=False)
            if name in wanted
        ]
    return data, simulated["values"], simulated["logs"]


def _title(scenario: str) -> str:
    return scenario if scenario == BASELINE else f"scenario {scenario}"


def _predicted(prediction: Prediction, values: Values, draws: int, subject: Subject) -> Predicted:
    def chunk(some: Values, count: int) -> list[Any]:
        return [np.moveaxis(each, 0, -1) for each in prediction.predict(some, count)]

    size = max(8, VALUES_AT_ONCE // prediction.size)
    arrays = gathered(chunk, values, draws, size, subject.threads, subject.plan.solver.cancel)
    return Predicted(*(np.moveaxis(each, -1, 0) for each in arrays))


def _table(data: Observations, scenario: str, dates: Any, model: Floats, observation: Floats) -> pd.DataFrame:
    count = len(data.names)
    columns = {
        "series": np.repeat(data.names, len(data.times)),
        "scenario": scenario,
        "time": np.tile(data.times, count),
    }
    columns |= {} if dates is None else {"date": np.tile(dates, count)}
    keys = "observed", "median", "model_low", "model_high", "low", "high"
    return pd.DataFrame(
        columns | {key: x.ravel() for key, x in zip(keys, (data.values, *model, *observation), strict=True)}
    )


def _check(table: pd.DataFrame, confidence: float, findings: Findings) -> None:
    inside = table["observed"].between(table["low"], table["high"])
    if len(inside):
        findings.text.append(
            f"{inside.sum():,} of {len(inside):,} values lie within their {100 * confidence:g} % bands."
        )
    for name, own in inside.groupby(table["series"].to_numpy(), sort=False):
        if bdtr(own.sum(), len(own), confidence) < UNLIKELY:
            findings.warnings.append(
                f"Only {own.sum():,} of the {len(own):,} values of {name} lie within their predictive bands. The model "
                "or its noise misses something, and the posterior is too narrow."
            )
