"""The best start for a campaign that is repeated every period, at the baseline and for each draw."""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.compute.diagnostics import failures, reason, share
from odesweep.engine.compute.seasons import STATISTICS
from odesweep.errors import shortened
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.studies.analyses.campaign.settings import BEGIN, LENGTH, Campaign, Settings, prepare
from odesweep.studies.reporting.drawing.axes import add_axes, time_label
from odesweep.studies.reporting.drawing.style import (
    colour,
    light,
    pale,
)
from odesweep.studies.reporting.findings import Findings, Plot
from odesweep.studies.reporting.spreads import spread, spread_around, summary
from odesweep.studies.reporting.subject import Subject

# The best of the starts is refined this many times, each time with neighbours a quarter as far.
REFINEMENTS = 3
# Starts whose results differ by fewer tolerances than this are all as good.
INDIFFERENT = 100
_NO_BEST = "no start is best: infection dies out, or the timing does not matter."

_WORDS = {
    "best_start": "best start",
    "without": "without the campaign",
    "with": "with it, at the best start",
    "share_averted": "share averted at the best start",
    "share_at_worst_start": "share averted at the worst start",
}


class Timing(NamedTuple):
    curve: Floats  # by start and draw
    without: Floats
    best_start: Floats  # NaN where the start does not matter
    best: Floats
    status: Any

    def averted(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.where(self.without > 0, 1 - values / self.without, np.nan)


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Timing of the campaign")
    campaign = prepare(plan, settings)
    start, period = plan.stepping.start, campaign.seasons.period
    starts = start + period * np.arange(settings.starts) / settings.starts
    changes = ", ".join(f"{name} = {value:g}" for name, value in settings.set.items())
    findings.text.append(
        f"The campaign sets {changes} for a duration of {settings.length:g} in every period. The aim is to minimise "
        f"{campaign.name}{' per period, once the population is on its new cycle' * bool(campaign.x)}."
    )
    base = _timing(subject, campaign, settings, starts, subject.baseline, 1)
    findings.warnings += [f"At the baseline, {reason(base.status[0])}"] if base.status[0] else []
    if not base.status[0] and np.isnan(base.best_start[0]):
        findings.warnings.append(f"At the baseline {_NO_BEST}")
    table = pd.DataFrame({"quantity": list(own := _columns(base)), "baseline": [each[0] for each in own.values()]})
    curve = pd.DataFrame({"start": starts, "value": base.curve[:, 0], "baseline": base.averted(base.curve)[:, 0]})
    best_starts = np.empty(0)
    if plan.varied:
        every = _timing(subject, campaign, settings, starts, *subject.values(settings))
        findings.warnings += [f"Campaign: {text}" for text in failures(every.status)]
        if count := int(np.count_nonzero((every.status == 0) & np.isnan(every.best_start))):
            findings.warnings.append(f"In {share(count, len(every.status))} {_NO_BEST}")
        findings.csv["campaign-draws"] = subject.per_draw(settings, columns := _columns(every))
        known = {key: values[np.isfinite(values)] for key, values in columns.items()}
        spreads = [
            (spread_around(values, start, period) if key == "best_start" else spread(values)) if len(values) else {}
            for key, values in known.items()
        ]
        table = table.assign(draws=list(map(len, known.values()))).join(pd.DataFrame(spreads))
        best_starts = known["best_start"]
        if (good := np.isfinite(every.averted(every.best))).any():
            curve = curve.join(pd.DataFrame(map(spread, every.averted(every.curve)[:, good])))
            overall = starts[every.curve[:, good].sum(1).argmin()]
            findings.text.append(
                f"Of the {len(starts)} starts tried, {overall:.4g} is the best on average over the draws."
            )
    findings.csv = {"campaign": table, "campaign-starts": curve, **findings.csv}
    worded = table.assign(quantity=table["quantity"].map(_WORDS))
    findings.items.append(summary(f"The campaign and {shortened(campaign.name, 60)}", worded, "quantity"))
    if np.isfinite(base.best_start[0]):
        findings.main.append(
            f"At the baseline values the best start is at time {base.best_start[0]:.4g}, which lowers "
            f"{shortened(campaign.name, 60)} by {100 * base.averted(base.best)[0]:.3g} %."
        )
    if curve.drop(columns=["start", "value"]).notna().any(axis=None):
        findings.items.append(_figure(curve, best_starts, base.best_start[0], period))
    findings.complete = not base.status[0] or "median" in table
    return findings


def _columns(timing: Timing) -> dict[str, Floats]:
    shares = {"share_averted": timing.averted(timing.best), "share_at_worst_start": timing.averted(timing.curve.max(0))}
    return {"best_start": timing.best_start, "without": timing.without, "with": timing.best, **shares}


def _timing(
    subject: Subject, campaign: Campaign, settings: Settings, starts: Floats, values: Values, draws: int
) -> Timing:
    seasons, status, done = campaign.seasons, np.zeros(draws, np.uint8), 0
    total, floor = draws * (len(starts) + 1 + 3 * REFINEMENTS), subject.stepping.atol * seasons.period

    def aim(some: Values, count: int) -> tuple[Any, ...]:
        if campaign.x is None:
            return seasons.r0(some, count)[::2]
        found = seasons.attractor(some, count)
        burden = seasons.statistics(some, found, campaign.x, None)[STATISTICS.index("burden")]
        return np.where(abs(burden) < floor, 0, burden), found.status

    def at(begins: Floats, length: float = settings.length) -> Floats:
        """By row of the starts, and draw."""
        nonlocal done
        lanes: dict[str, Any] = chosen(values, np.tile(np.arange(draws), len(begins))) | {
            BEGIN.name: begins.ravel(),
            LENGTH.name: length,
        }
        result, codes = seasons.over_draws(
            aim, lanes, begins.size, subject.threads, lambda n: subject.progress("Trying starts", done + n, total)
        )
        status[:], done = np.where(status, status, codes.reshape(begins.shape).max(0)), done + begins.size
        return result.reshape(begins.shape)

    curve, without = at(np.repeat(starts[:, None], draws, 1)), at(np.zeros((1, draws)), 0)[0]
    rows, every, step = np.nan_to_num(curve, nan=np.inf).argmin(0), np.arange(draws), starts[1] - starts[0]
    begin, (left, middle, right) = starts[rows], (curve[(rows + k) % len(starts), every] for k in (-1, 0, 1))
    best_start, best = begin, middle
    for _ in range(REFINEMENTS):  # to the bottom of the parabola through three starts
        bend = np.where(left + right > 2 * middle, left + right - 2 * middle, np.inf)
        begin, step = begin + step * np.nan_to_num(np.clip((left - right) / (2 * bend), -1, 1)), step / 4
        trials = begin + step * np.array([[-1], [0], [1]])
        left, middle, right = results = at(trials)
        for trial, result in zip(trials, results, strict=True):
            best_start, best = np.where(result < best, trial, best_start), np.where(result < best, result, best)
    matters = (np.ptp(curve, 0) > INDIFFERENT * subject.stepping.rtol * abs(curve).max(0)) & (best != 0)
    best_start = np.where(matters, starts[0] + (best_start - starts[0]) % seasons.period, np.nan)
    return Timing(*(np.where(status, np.nan, each) for each in (curve, without, best_start, best)), status)  # type: ignore[call-arg]


def _figure(curve: pd.DataFrame, best_starts: Floats, own: float, period: float) -> Plot:
    def draw(figure: Figure) -> None:
        below = 1.0 * bool(len(best_starts))
        figure.set_size_inches(5.2, 2.9 + below)
        axes = last = add_axes(figure, 0.7, 0.45 + below, 4.35, 2.1)
        closed = pd.concat([curve, curve[:1].assign(start=curve["start"][0] + period)])
        x, ends = closed["start"], (closed["start"].min(), closed["start"].max())
        if "median" in curve:
            axes.fill_between(
                x, 100 * closed["q025"], 100 * closed["q975"], color=pale(), linewidth=0, label="middle 95 %"
            )
            axes.plot(x, 100 * closed["median"], color=colour(0), linewidth=1.2, label="median of draws")
        axes.plot(x, 100 * closed["baseline"], color=colour(1), linewidth=1.2, label="baseline")
        if np.isfinite(own):
            axes.axvline(own, color=colour(1), linewidth=0.8, linestyle=":", label="best start")
        axes.set(xlim=ends, ylabel="Reduction (%)")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, columnspacing=1.2)
        if below:
            last = add_axes(figure, 0.7, 0.45, 4.35, 0.7)
            last.stairs(*np.histogram(best_starts, 73, ends), fill=True, color=light())
            last.set(xlim=ends, ylabel="Draws")
            axes.tick_params(labelbottom=False)
        last.set_xlabel(time_label("Start of the campaign"))

    return Plot(
        "campaign-starts",
        "The reduction that the campaign gives, by its starting time."
        + " (b) The best start of each draw." * bool(len(best_starts)),
        draw,
    )
