"""Periodic R0 beside the two numbers that it is mistaken for."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.compute.diagnostics import failures, reason
from odesweep.kernels.arrays import Floats, chosen
from odesweep.studies.analyses.r0.settings import Settings
from odesweep.studies.reporting.drawing.axes import add_axes, time_label
from odesweep.studies.reporting.drawing.style import (
    colour,
    ink,
    pale,
)
from odesweep.studies.reporting.findings import Findings, Plot, Table
from odesweep.studies.reporting.spreads import spread
from odesweep.studies.reporting.subject import Subject

TIMES = 366
# The band through the year is of this many draws at most.
BAND_DRAWS = 1000


def analyse(subject: Subject, settings: Settings) -> Findings:
    plan, findings = subject.plan, Findings("Periodic reproduction number")
    seasons = plan.seasons("r0")
    findings.warnings += [
        text for text in seasons.infection(plan.place).doubts if text not in plan.draw_solver.presolved.doubts
    ]
    findings.text.append(
        "Infection can invade if the periodic R0 is above 1. The averaged R0 is that of the model with each seasonal "
        "coefficient at its mean, and the instantaneous number is what R0 would be if the conditions at one moment "
        "stayed fixed. Neither of those two is a threshold for invasion. With a vector, all three count host to "
        "vector and vector to host as two generations."
        + " The averaged R0 leaves out all events."
        * bool(seasons.model.events)
    )
    grid = plan.stepping.start + np.linspace(0, seasons.period, TIMES)
    periodic, averaged, status, y = seasons.over_draws(seasons.r0, subject.baseline, 1, 1)
    table = pd.DataFrame({"kind": ["periodic", "averaged"], "baseline": [periodic[0], averaged[0]]})
    course = {"time": grid}
    plots, header = [], ["kind", "baseline"]
    with np.errstate(all="ignore"):
        course["baseline"] = (
            np.full(TIMES, np.nan) if status[0] else seasons.instantaneous(subject.baseline, y, grid)[0]
        )
    findings.warnings += [f"At the baseline, {reason(status[0])}"] if status[0] else []
    if plan.varied:
        values, draws = subject.values(settings)
        *both, status, y = seasons.over_draws(
            seasons.r0, values, draws, subject.threads, lambda done: subject.progress("Periodic R0", done, draws)
        )
        findings.warnings += [f"R0: {text}" for text in failures(status)]
        findings.csv["r0-draws"] = subject.per_draw(settings, {"R0": both[0], "R0_averaged": both[1]})
        if len(good := np.flatnonzero(status == 0)):
            r0, mean = both[0][good], both[1][good]
            table = table.assign(draws=len(good)).join(pd.DataFrame(map(spread, (r0, mean))))
            table["above_1"] = [np.mean(r0 > 1), np.mean(mean > 1)]
            header = [*header, "median of draws", "middle 95 %", "above 1"]
            misled = np.count_nonzero((r0 > 1) != (mean > 1))
            findings.text.append(f"In {misled:,} of {len(good):,} draws the averaged R0 is on the wrong side of 1.")
            some = good[np.linspace(0, len(good) - 1, min(len(good), BAND_DRAWS)).astype(int)]
            with np.errstate(all="ignore"):
                through = seasons.instantaneous(chosen(values, some), y[:, some], grid)
            course |= dict(zip(("q025", "median", "q975"), np.quantile(through, [0.025, 0.5, 0.975], 0), strict=True))
            plots.append(_against(mean, r0))
    findings.csv = {"r0": table, "r0-time": pd.DataFrame(course), **findings.csv}
    findings.complete = bool(np.isfinite(periodic[0]) or plots)
    rows = [
        (
            row["kind"],
            f"{row['baseline']:.7g}",
            *(
                (f"{row['median']:.5g}", f"{row['q025']:.4g} to {row['q975']:.4g}", f"{100 * row['above_1']:.4g} %")
                if plots
                else ()
            ),
        )
        for _, row in table.iterrows()
    ]
    if np.isfinite(periodic[0]):
        findings.main.append(
            f"The periodic R0 is {periodic[0]:.4g} at the baseline values, and the averaged R0 is {averaged[0]:.4g}."
        )
    if findings.complete:
        through_year = _through_year(course, periodic[0], averaged[0])
        findings.items += [Table("R0", header, rows, range(1, len(header)), headline=True), through_year, *plots]
    return findings


def _through_year(course: dict[str, Floats], periodic: float, averaged: float) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.2, 3.0)
        axes, time = add_axes(figure, 0.6, 0.45, 4.45, 2.1), course["time"]
        axes.plot(time, course["baseline"], color=colour(0), linewidth=1.3, label="instantaneous")
        if "median" in course:
            axes.fill_between(
                time, course["q025"], course["q975"], color=pale(), linewidth=0, label="middle 95 % of draws"
            )
        for value, name, style, shade in (
            (periodic, "periodic", "-", colour(1)),
            (averaged, "averaged", "--", colour(2)),
        ):
            if np.isfinite(value):
                axes.axhline(value, linestyle=style, color=shade, linewidth=1.1, label=f"{name} $R_0$ = {value:.4g}")
        axes.axhline(1, color=ink(), linewidth=0.6, linestyle=":")
        axes.set(xlim=(time[0], time[-1]), ylim=(0, None), xlabel=time_label(), ylabel="Reproduction number")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)

    return Plot("r0-time", "The reproduction numbers through one period. The lines are the baseline's.", draw)


def _against(averaged: Floats, periodic: Floats) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(3.4, 3.2)
        axes, every = add_axes(figure, 0.6, 0.45, 2.65, 2.65), slice(None, None, -(-len(periodic) // 5000))
        top = 1.05 * max(averaged.max(), periodic.max(), 1)
        axes.plot(averaged[every], periodic[every], ".", color=colour(0), markersize=2, alpha=0.5, rasterized=True)
        axes.plot([0, top], [0, top], color=ink(), linewidth=0.6)
        for line in axes.axhline, axes.axvline:
            line(1, color=ink(), linewidth=0.6, linestyle=":")
        axes.set(xlim=(0, top), ylim=(0, top), xlabel="$R_0$ of the averaged model", ylabel="Periodic $R_0$")

    return Plot("r0-draws", "Up to 5,000 draws. Below the diagonal, averaging overstates R0.", draw)
