"""The cycles of a study's draws: how long they are, and what they are like."""

import re
from concurrent.futures import Executor

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.compute.diagnostics import failures, reason
from odesweep.engine.compute.seasons import STATISTICS, Seasons
from odesweep.engine.reading.dimensions import stem
from odesweep.errors import shortened
from odesweep.kernels.arrays import Floats
from odesweep.kernels.symbolic.graph import Node
from odesweep.studies.analyses.cycle.api import cycles
from odesweep.studies.analyses.cycle.settings import Settings, prepare
from odesweep.studies.reporting.drawing.axes import add_axes, time_label
from odesweep.studies.reporting.drawing.style import (
    GREY,
    colour,
)
from odesweep.studies.reporting.drawing.text import (
    labelled,
)
from odesweep.studies.reporting.findings import Findings, Lines, Plot, Table
from odesweep.studies.reporting.spreads import shown, spread, spread_around, summary
from odesweep.studies.reporting.subject import Subject

TIMES = 366


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("The cycle")
    seasons, quantities, (forcing_name, forcing) = prepare(plan, settings)
    findings.warnings += [text for text in seasons.doubts if text not in plan.warnings]
    nodes, start = list(quantities.values()), plan.stepping.start
    subject.progress("Finding the baseline's cycle", 0, 0)
    bases, status = cycles(seasons, nodes, forcing, subject.baseline, 1, 1)
    findings.warnings += [f"At the baseline, {reason(status[0])}"] if status[0] else []
    findings.text.append(
        "Each draw is solved from its initial values until it is on a stable cycle. The burden is the integral over "
        "a period, and the peak and the trough are over the whole cycle. In each cycle, a small perturbation is "
        "multiplied by the leading Floquet multiplier."
        + f" The lag is the time from the peak of {forcing_name} to the quantity's next peak."
        * bool(forcing)
    )
    across: list[pd.DataFrame | None] = [None] * len(nodes)
    if plan.varied:
        values, draws = subject.values(settings)
        tables, status = cycles(
            seasons,
            nodes,
            forcing,
            values,
            draws,
            subject.threads,
            lambda done: subject.progress("Finding cycles", done, draws),
        )
        findings.warnings += [f"Cycles: {text}" for text in failures(status)]
        across = list(tables)
        findings.csv["cycle-draws"] = pd.concat(
            subject.per_draw(settings, {key: each[key] for key in each.columns}, of=name)
            for name, each in zip(quantities, tables, strict=True)
        )
    counts = (bases[0] if across[0] is None else across[0])["periods"].value_counts().sort_index()
    findings.csv["cycle-periods"] = counts.rename("draws").reset_index()
    own = bases[0]["periods"][0]
    lengths = [
        (_length(k), f"{counts.get(k, 0):,}", "the baseline" * int(k == own)) for k in sorted({own, *counts.index})
    ]
    findings.items.append(Table("Cycles", ("length", "draws", "includes"), lengths, (1,), headline=True))

    summaries = []
    for name, base, each in zip(quantities, bases, across, strict=True):
        records = []
        for key in *STATISTICS, "multiplier":
            records.append({"of": name, "statistic": key, "baseline": base[key][0]})
            if each is not None and len(column := each[key].dropna().to_numpy()):
                circular = {"peak_day": start, "lag": 0.0}
                records[-1] |= {"draws": len(column)} | (
                    spread_around(column, circular[key], seasons.period) if key in circular else spread(column)
                )
        summaries.append(table := pd.DataFrame(records))
        findings.items.append(summary(f"{shortened(name)} on the cycle", table, "statistic", _element(name)))
    findings.csv = {"cycle": pd.concat(summaries), **findings.csv}
    findings.complete = bool(own or counts.index.max())
    if own:
        times, courses = _courses(seasons, subject.baseline, start, [*nodes, *([forcing] if forcing else [])])
        findings.csv["cycle-time"] = pd.concat(
            pd.DataFrame({"of": name, "time": times, "value": y}) for name, y in zip(quantities, courses, strict=False)
        )
        lead = (forcing_name, courses[-1]) if forcing else None
        units = {x: getattr(plan.model.system.entries.get(x), "unit", "") for x in (*quantities, forcing_name)}
        findings.main += [
            f"On the baseline's cycle of {_length(own)}, {shortened(name)} runs from {shown(base['trough'][0], 4)} to "
            f"{shown(base['peak'][0], 4)}, and peaks at time {base['peak_day'][0]:.4g}."
            for name, base in zip(quantities, bases, strict=True)
        ]
        findings.items += [_figure(i, name, times, courses[i], lead, units) for i, name in enumerate(quantities)]
    return findings


def _length(periods: int) -> str:
    return "none found" if not periods else "1 period" if periods == 1 else f"{periods} periods"


def _courses(seasons: Seasons, values: dict[str, float], start: float, nodes: list[Node]) -> tuple[Floats, Floats]:
    with np.errstate(all="ignore"):
        return seasons.course(values, nodes, start + np.linspace(0, seasons.period, TIMES))


def _figure(
    number: int, name: str, times: Floats, values: Floats, lead: tuple[str, Floats] | None, units: dict[str, str]
) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.5, 2.8)
        axes = add_axes(figure, 0.8, 0.45, 4.0, 2.2)
        axes.plot(times, values, color=colour(0), linewidth=1.4)
        axes.set(xlim=(times[0], times[-1]), xlabel=time_label(), ylabel=labelled(name, units[name]))
        if lead:
            other = axes.twinx()
            other.plot(times, lead[1], "--", color=GREY, linewidth=1)
            other.set_ylabel(f"{labelled(lead[0], units[lead[0]], 28)}, dashed")
            other.grid(False)
            other.spines["right"].set_visible(True)

    summary = Lines("NAME through the baseline's cycle.", times, stem(name), units[name], {"": values}, x_name="Time")
    file = name if name.isidentifier() or _element(name) else number + 1
    return Plot(f"cycle-{file}", f"{name} through the baseline's cycle.", draw, _element(name), summary)


def _element(text: str) -> str:
    return text if re.fullmatch(r"\w+\[[^][]*\]", text) else ""
