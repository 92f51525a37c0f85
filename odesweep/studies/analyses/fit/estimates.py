"""Reports the parameters that least squares and the filter find, and what speaks against trusting them."""

from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from odesweep.engine.design.distributions import z_value
from odesweep.engine.design.user_draws import DISPERSION_OF
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit import figures
from odesweep.studies.analyses.fit.ekf import Diverged, ExtendedFilter
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.least_squares import LeastSquares
from odesweep.studies.analyses.fit.noise import DISPERSIONS
from odesweep.studies.analyses.fit.results import Origins, Predictions
from odesweep.studies.analyses.fit.schema import Filter
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import shown
from odesweep.studies.reporting.subject import Subject

VERDICTS = "identified", "only bounded above", "only bounded below", "not identified", "several optima"
SEVERAL = len(VERDICTS) - 1
# A check of the noise warns at this level, so that it seldom does by chance.
UNLIKELY = 1e-3
# Starts within this share of an interval's rise in cost found the same fit.
SAME_FIT = 0.01


def by_least_squares(
    subject: Subject, fitting: Fitting, origins: Origins, pool: Executor, findings: Findings
) -> Predictions | None:
    settings, names = fitting.settings, fitting.names
    subject.progress(f"Fitting from {settings.starts:,} starts", 0, 0)
    fit = LeastSquares(fitting, pool, subject.threads)
    if failed := int(np.isinf(fit.ends.cost).sum()):
        findings.warnings.append(
            f"The model could not be solved from {failed:,} of {settings.starts:,} starts. Narrower bounds avoid that."
        )
    if failed == settings.starts:
        findings.complete = False
        return None
    subject.progress("Profiling the parameters", 0, 0)
    ends, by_data, trace = fit.profiles()
    best, codes = fit.best, ~by_data[0] + 2 * ~by_data[1]
    rejected = trace[trace[:, 2] > best.cost + (1 + SAME_FIT) * fit.threshold()]
    for i, point in zip(rejected[:, 0].astype(int), rejected[:, 1], strict=True):
        codes[i] = SEVERAL if codes[i] == 0 and ends[0, i] < point < ends[1, i] else codes[i]
    table = pd.DataFrame({"parameter": names, "estimate": fitting.values(best.points)})
    table = table.assign(low=fitting.values(ends[0]), high=fitting.values(ends[1]), min=fitting.low, max=fitting.high)
    table, spreads = table.assign(identified=codes == 0, verdict=np.take(VERDICTS, codes)), _dispersions(fit)
    findings.csv["fit"] = whole = pd.concat([table, spreads[0]], ignore_index=True) if spreads else table
    findings.fitted |= dict(zip(names, table["estimate"], strict=True))
    rows: list[tuple[str, ...]] = [
        (name, shown(value), f"{shown(low, 4)} to {shown(high, 4)}", f"{shown(least, 3)} to {shown(most, 3)}", verdict)
        for name, value, low, high, least, most, _, verdict in whole.to_numpy()
    ]
    header = "parameter", "estimate", f"{100 * settings.confidence:g} % interval", "bounds", "identifiability"
    findings.items.append(Table("The best fit", header, rows, (1, 2, 3), headline=True))
    _judge(fit, table, findings)
    known = [
        f"{'initial ' * (x[0] in fitting.plan.model.states)}{x[0]} = {shown(x[1], 3)} "
        f"({shown(x[2], 3)} to {shown(x[3], 3)})"
        for x in table[codes == 0].to_numpy()
    ]
    findings.main.append(
        f"The data identify {len(known)} of the {len(names)} fitted parameters"
        + f": {listing(known, 4)}" * bool(known)
        + "."
    )
    if fitting.plan.tuned:
        own = dict(zip(names, table["estimate"], strict=True))
        tuned = {name: row[0] for name, row in fitting.setting.tuned.values(fitting.baseline | own, 1)[0].items()}
        findings.csv["fit-tuned"] = pd.DataFrame({"parameter": list(tuned), "value": list(tuned.values())})
        rows = [(name, shown(value)) for name, value in tuned.items()]
        findings.items.append(Table("Tuned at the best fit", ("parameter", "value"), rows, (1,), headline=True))

    starts = pd.DataFrame(fitting.values(fit.ends.points), columns=names)
    for key, column in ("converged", fit.ends.converged), ("cost", fit.ends.cost):
        starts.insert(0, f"{key} " if key in names else key, column)
    which, trace = trace[:, 0].astype(int), trace[:, 1:]
    places = fitting.values(np.repeat(trace[:, :1], len(names), 1))[np.arange(len(which)), which]
    profiles = pd.DataFrame({"parameter": np.take(names, which), "value": places, "rise": trace[:, 1] - best.cost})
    profiles = profiles.iloc[np.lexsort((places, which))].drop_duplicates(["parameter", "value"])
    profiles = pd.concat([profiles, spreads[1]]) if spreads else profiles
    findings.csv |= {"fit-starts": starts, "fit-profiles": profiles}
    findings.items.append(
        figures.profiles([*fitting.log, *[True] * len(fit.noise.dispersed)], whole, profiles, fit.threshold())
    )
    subject.progress("Fitting simulated data", 0, 0)
    if (draws := fit.bootstrap() if settings.draws else None) is not None:
        good = draws.at(draws.cost < np.inf)
        values = np.hstack([fitting.values(good.points), good.spread[:, fit.noise.dispersed, 0]])
        findings.csv["fit-draws"] = pd.DataFrame(values, columns=list(whole["parameter"]))
        if (unsettled := int((~draws.converged).sum())) > 0.02 * settings.draws:
            findings.warnings.append(f"{unsettled:,} of the {settings.draws:,} fits in fit-draws.csv did not converge.")
    subject.progress("Fitting for rolling forecasts", 0, 0)
    return fit.predictions(draws, origins)


def _dispersions(fit: LeastSquares) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """The rows that each estimated dispersion has among the estimates, and among the profiles."""
    if not (series := fit.noise.dispersed):
        return None
    (low, high), trace = fit.dispersions()
    names = np.array([DISPERSION_OF + name for name in fit.data.names])
    codes = np.isclose(low, DISPERSIONS[0]) + 2 * np.isclose(high, DISPERSIONS[1])
    table = pd.DataFrame({"parameter": names[series], "estimate": fit.best.spread[series, 0], "low": low, "high": high})
    table = table.assign(
        min=DISPERSIONS[0], max=DISPERSIONS[1], identified=codes == 0, verdict=np.take(VERDICTS, codes)
    )
    trace = trace[np.lexsort((trace[:, 1], trace[:, 0]))]
    profiles = pd.DataFrame(
        {"parameter": names[trace[:, 0].astype(int)], "value": trace[:, 1], "rise": trace[:, 2] - fit.best.cost}
    )
    return table, profiles.drop_duplicates(["parameter", "value"])


def _method(fit: LeastSquares, same: int) -> str:
    settings, usual = fit.settings, z_value(fit.settings.confidence) ** 2
    families = " and ".join(dict.fromkeys(name.replace("_", " ") for name in settings.families.values()))
    text = (
        f"The fit is by {fit.fitting.method}, with the {families} likelihood, and {same:,} of {settings.starts:,} "
        "starts reached it. The intervals are from the profile likelihood: each ends where -2 log likelihood has "
        f"risen by {fit.threshold():.3g}. "
    )
    if fit.estimates_noise:
        text += (
            f"This exceeds the large-sample threshold of {usual:.3g}, because the noise is estimated from the same "
            f"{fit.count:,} values, with {fit.freedom():,} degrees of freedom left. The result is a Student's t "
            f"interval instead of a normal one. With {usual:.3g}, the intervals would miss the true value too often. "
        )
    text += (
        "A parameter is identified if both ends of its interval are set by the data, not by the bounds of any "
        "parameter."
    )
    for noun, own in ("standard deviation", False), ("dispersion", True):
        found = [i for i in np.flatnonzero(fit.noise.estimated) if (i in fit.noise.dispersed) == own]
        sizes = listing(f"{fit.best.spread[i, 0]:.4g} for {fit.data.names[i]}" for i in found)
        text += f" The noise's {noun} is {sizes}." * bool(found)
    return text


def _judge(fit: LeastSquares, table: pd.DataFrame, findings: Findings) -> None:
    data, settings, best = fit.data, fit.settings, fit.best
    same = int((fit.ends.cost <= best.cost + SAME_FIT * fit.threshold()).sum())
    findings.text.append(_method(fit, same))
    for i in fit.noise.forced_to_share(data.weights):
        findings.warnings.append(
            f"{data.names[i]} has too few values for a variance of its own, so all series share one, and the series "
            "with the largest values counts most. Give each series a weight of 1 / its variance."
        )
    own = fit.fitting.predict(fit.baseline[None]).mean[0]
    pairs = zip(data.names, np.nanmean((own - data.values) ** 2, axis=1), strict=True)
    findings.text.append(f"Before fitting, the MSE is {listing(f'{shown(x)} for {name}' for name, x in pairs)}.")
    if not best.converged:
        findings.warnings.append(
            "The best fit did NOT converge. Its derivatives may be undefined: look for something like sqrt(x) at x = 0."
        )
        findings.complete = False
    if same < 2 <= settings.starts:
        findings.warnings.append("At most one start reached the best fit, so there may be a better one. Raise starts.")
    several = table["verdict"] == VERDICTS[SEVERAL]
    if parted := list(table["parameter"][several]):
        findings.warnings.append(
            f"Separate local minima fit about equally well, with different {listing(parted, 20)}. Each interval "
            "spans all of them, including values in between that the data reject. See fit-starts.csv, and narrow the "
            "bounds to choose one minimum."
        )
    if loose := list(table["parameter"][~table["identified"] & ~several]):
        findings.warnings.append(
            f"The data do not identify {listing(loose, 20)}: only the bounds limit the interval. Such an "
            "estimate, and its spread in fit-draws.csv, says little."
        )
    each = fit.noise.likelihood.each
    scaled = each("excess", data.values, best.mean) * np.sqrt(data.weights / each("variance", best.mean, best.spread))
    _judge_noise(fit, scaled, findings)
    if data.by_time is not data:  # replicates share the model's error, but that is not what this looks for
        scaled = replace(data, values=scaled).by_time.values
    for name, row, y in zip(data.names, scaled, data.values, strict=True):
        misses = row[~np.isnan(row)]
        exact = np.nanmax(abs(y - best.mean[data.names.index(name)])) < 1e-5 * np.nanmax(abs(y))
        if (
            not exact
            and (memory := misses[1:] @ misses[:-1] / (misses @ misses + 1e-300))
            > -ndtri(UNLIKELY) / len(misses) ** 0.5
        ):
            findings.warnings.append(
                f"The residuals of {name} are autocorrelated (lag-1 correlation {memory:.2f}). The model misses "
                "something, and the intervals are too narrow."
            )


def _judge_noise(fit: LeastSquares, scaled: Floats, findings: Findings) -> None:
    """Where the noise is taken as known, the residuals must agree with it."""
    remedies = {
        "poisson": 'Use likelihood = "negative_binomial".',
        "binomial": "Divide the positives and the trials by the design effect, and round them.",
    }
    families = np.array(list(fit.settings.families.values()))
    known = ~fit.noise.estimated & ~np.isin(range(len(families)), fit.fitting.prediction.formulas)
    for family in dict.fromkeys(families[known].tolist()):
        own = scaled[known & (families == family)]
        freedom = np.count_nonzero(~np.isnan(own)) * fit.freedom() / fit.count
        if (pearson := np.nansum(own**2)) > 1.3 * chdtri(freedom, UNLIKELY):
            what = {"poisson": "Poisson counts would", "binomial": "binomial counts would"}.get(
                family, "the given noise allows"
            )
            findings.warnings.append(
                f"The {'values' if 'normal' in family else 'counts'} vary {pearson / freedom:.3g} times as much as "
                f"{what}, so the intervals are too narrow. "
                f"{remedies.get(family, 'Omit the noise to have it estimated.')}"
            )


def by_filter(fitting: Fitting, settings: Filter, origins: Origins, findings: Findings) -> Predictions | None:
    try:
        own = ExtendedFilter(fitting, settings, min(origins.known, default=fitting.data.by_time.rows))
        result = own.run(origins)
    except Diverged as error:
        findings.warnings.append(f"The filter failed: {error} Give each series its noise, or lower parameter_sd.")
        findings.complete = False
        return None
    if (total := sum(result.surprises)) > chdtri(len(result.surprises), UNLIKELY):
        findings.warnings.append(
            f"The filter's squared errors are {total / len(result.surprises):.3g} times what it expects, so its "
            "intervals are too narrow. Raise the series' noise, state_drift or parameter_drift."
        )
    if fitting.setting.setup.sources and own.names:
        findings.warnings.append(
            "The filter uses the baseline's starting state and any tuned values. These are not updated as its "
            "parameter estimates change."
        )
    step = "Euler's step" if settings.step == "euler" else "the solver"
    findings.text.append(
        f"The extended Kalman filter advances between rows with {step}. At {result.clipped} of {own.data.rows} rows "
        "its update was clipped, to keep compartments non-negative and parameters within their bounds."
    )
    means, n = np.array([each.mean for each in result.beliefs]), len(fitting.plan.model.states)
    reach = z_value(fitting.settings.confidence) * np.array(
        [np.linalg.norm(each.root, axis=1) for each in result.beliefs]
    )
    levels = [np.clip(means + sign * reach, own.low, own.high) for sign in (0, -1, 1)]
    columns = [np.hstack([each[:, :n], own.values(each)]).T for each in levels]
    labels = [*(("state", name) for name in fitting.plan.model.states), *(("parameter", name) for name in own.names)]
    times = own.data.times[: own.data.rows]
    table = findings.csv["fit-ekf"] = pd.concat(
        pd.DataFrame({"kind": kind, "name": name, "time": times, "estimate": value, "low": low, "high": high})
        for (kind, name), value, low, high in zip(labels, *columns, strict=True)
    )
    if own.names:
        paths = table[table["kind"] == "parameter"]
        last = paths[paths["time"] == times[-1]][["name", "estimate", "low", "high"]].to_numpy()
        rows = [(name, shown(value), f"{shown(low, 4)} to {shown(high, 4)}") for name, value, low, high in last]
        header = "parameter", "estimate", f"{100 * fitting.settings.confidence:g} % interval"
        findings.items.append(Table("The filter's parameters at the last row", header, rows, (1, 2)))
        findings.items.append(figures.paths(paths, fitting.plan.model.states, fitting.settings.origin))
    return result.predictions
