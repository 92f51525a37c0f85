"""Runs each method that the section asks for, and compares them in the sample and on forecasts."""

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.inference.observations import Observations
from odesweep.engine.machine.chunks import interruptibly
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit import estimates, figures, trend
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.results import Origins, Predictions, last_value
from odesweep.studies.analyses.fit.settings import Settings
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import drawn, shown
from odesweep.studies.reporting.subject import Subject

# In these tables the best fit's `method` is least_squares for every likelihood, since programs look for that.
_BY_METHOD = "fit-errors", "fit-rolling", "fit-series", "fit-forecast"
NO_LSTM = "The LSTM is left out, since it needs Equinox and Optax. Install them with: pip install equinox optax"


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    fitting, findings = Fitting(subject.plan, settings), Findings("Fit")
    findings.fitted = dict.fromkeys(fitting.names, np.nan)
    rows, data, methods = fitting.data, fitting.data.by_time, dict[str, Predictions | None]()
    origins = Origins.of(
        data, settings.origins, max(3, len(fitting.names) + 1, settings.lstm.window + 2 if settings.lstm else 0)
    )
    findings.warnings += data.doubts
    seen = (f"{name} as {'the incidence of ' * each.incidence}{each.value}" for name, each in settings.observe.items())
    findings.text.append(
        f"The data are {np.count_nonzero(rows.weights):,} values at times {data.times[0]:g} to "
        f"{data.times[data.rows - 1]:g}: {listing(seen, 12)}. "
        + "Rows with the same time are replicates. The filters, and the errors below, take their mean. "
        * (rows is not data)
        + f"Time 0 is {settings.origin}. " * bool(settings.origin)
        + f"Source: {settings.source}" * bool(settings.source)
    )
    if fitting.names:
        subject.progress("Compiling the fit", 0, 0)
        interruptibly(fitting.compile)
        methods["least_squares"] = estimates.by_least_squares(subject, fitting, origins, pool, findings)
    if settings.ekf:
        subject.progress("Filtering", 0, 0)
        methods["ekf"] = estimates.by_filter(fitting, settings.ekf, origins, findings)
    if settings.trend:
        methods["trend"] = trend.predictions(data, settings.trend, origins, settings.confidence)
    if settings.lstm:
        methods["lstm"] = _by_network(subject, fitting, origins, findings)
    found = {name: each for name, each in (methods | {"last_value": last_value(data, origins)}).items() if each}
    titles = {name: name for name in found} | {"least_squares": fitting.method.replace(" ", "_")}
    _compare(data, origins, found, titles, findings)
    _list(rows, found, settings, titles, findings)
    for table in (table for name, table in findings.csv.items() if name in _BY_METHOD):
        table["label"] = table["method"].map(titles)
    wanted = drawn(data.names)
    findings.items += [
        figures.series(rows, i, found, settings.origin, bool(each.indices))
        for i, (x, each) in enumerate(settings.observe.items())
        if x in wanted
    ]
    return findings


def _by_network(subject: Subject, fitting: Fitting, origins: Origins, findings: Findings) -> Predictions | None:
    try:
        from odesweep.studies.analyses.fit import lstm
    except ImportError:
        findings.warnings.append(NO_LSTM)
        return None
    assert fitting.settings.lstm
    if not fitting.data.even:
        findings.warnings.append("The LSTM treats the rows as evenly spaced in time, but they are not.")

    def done(count: int) -> None:
        subject.progress("Training the LSTM", count, 1 + len(origins.known))

    return lstm.predictions(fitting.data.by_time, fitting.settings.lstm, origins, subject.plan.seed, done)


def errors(y: Floats, predicted: Floats) -> dict[str, float]:
    both = ~np.isnan(y) & ~np.isnan(predicted)
    y, misses = y[both], (y - predicted)[both]
    if not len(y):
        return {"values": 0, "mse": np.nan, "mae": np.nan, "r2": np.nan}
    mse = float(np.mean(misses**2))
    return {
        "values": len(y),
        "mse": mse,
        "mae": float(abs(misses).mean()),
        "r2": 1 - mse / y.var() if np.ptp(y) else np.nan,
    }


def _compare(
    data: Observations,
    origins: Origins,
    found: Mapping[str, Predictions],
    titles: Mapping[str, str],
    findings: Findings,
) -> None:
    records, forecasts, known = [], [], np.array(origins.known, int)
    for i, name in enumerate(data.names):
        for method, each in found.items():
            kinds: list[tuple[str, int, Any, Any]] = [("in_sample", 0, data.values[i], each.values[i])]
            kinds += [] if each.one_step is None else [("one_step", 1, data.values[i], each.one_step[i])]
            for step in range(origins.steps if origins.known else 0):
                if len(rows := known[known + step < data.rows] + step):
                    kinds.append(("rolling", step + 1, data.values[i, rows], each.rolling[: len(rows), i, step]))
                    columns = {
                        "origin": data.times[rows - step - 1],
                        "time": data.times[rows],
                        "observed": kinds[-1][2],
                    }
                    forecasts.append(
                        pd.DataFrame({"series": name, "method": method, **columns, "predicted": kinds[-1][3]})
                    )
            labels = {"series": name, "method": method}
            records += [labels | {"kind": kind, "steps": steps} | errors(*pair) for kind, steps, *pair in kinds]
    table = findings.csv["fit-errors"] = pd.DataFrame(records)
    findings.csv |= {"fit-rolling": pd.concat(forecasts)} if forecasts else {}
    for name in data.names:
        own: Any = table[(table["series"] == name) & (table["kind"] != "one_step") & (table["steps"] <= 1)]
        lines = [
            (titles[str(method)], *map(shown, rows[["mse", "mae", "r2"]].to_numpy().ravel()))
            for method, rows in own.groupby("method", sort=False)
        ]
        header = "method", "MSE", "MAE", "R2", *("forecast MSE", "forecast MAE", "forecast R2") * bool(origins.known)
        findings.items.append(Table(f"Errors for {name}", header, lines, range(1, len(header)), headline=True, of=name))
    findings.text.append(
        "MSE, MAE and R2 are in-sample, so a filter has already seen each value that it is scored on. "
        + (
            f"The forecast errors are from {len(known)} forecasts one row ahead, each made from the earlier rows alone."
            if origins.known
            else "There are no rolling forecasts."
        )
    )


def _list(
    data: Observations,
    found: Mapping[str, Predictions],
    settings: Settings,
    titles: Mapping[str, str],
    findings: Findings,
) -> None:
    turns = np.unique(data.times, return_inverse=True)[1]
    tables = [
        pd.DataFrame({"series": name, "method": method, "time": data.times, "observed": data.values[i]}).assign(
            predicted=each.values[i, turns],
            low=each.low[i, turns],
            high=each.high[i, turns],
            residual=data.values[i] - each.values[i, turns],
        )
        for i, name in enumerate(data.names)
        for method, each in found.items()
    ]
    findings.csv["fit-series"] = pd.concat(table[: data.rows] for table in tables)
    if settings.forecast:
        future = pd.concat(table[data.rows :] for table in tables).drop(columns=["observed", "residual"])
        findings.csv["fit-forecast"] = future
        rows = [
            (
                name,
                titles[method],
                f"{time:g}",
                shown(value, 4),
                f"{shown(low, 4)} to {shown(high, 4)}" * bool(np.isfinite(low)),
            )
            for name, method, time, value, low, high in future.to_numpy()[:200]
        ]
        header = "series", "method", "time", "forecast", f"{100 * settings.confidence:g} % interval"
        findings.items.append(Table("Forecasts", header, rows, (2, 3, 4)))
