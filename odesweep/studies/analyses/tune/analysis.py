"""The tuned value of each parameter, at the baseline and over the draws."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.reading.dimensions import condensed
from odesweep.errors import listing
from odesweep.studies.reporting.findings import Findings
from odesweep.studies.reporting.histograms import histograms
from odesweep.studies.reporting.spreads import spread, summary
from odesweep.studies.reporting.subject import Subject


def analyse(subject: Subject, settings: Any, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Tuning")
    assert plan.setting.tuning
    findings.text += [f"{key} is {target}." for key, target in settings.items()]
    subject.progress("Tuning the baseline", 0, 0)
    if plan.setting.tuning.pilot.several:
        findings.warnings.append(
            f"More than one value of {listing(condensed(plan.tuned))} meets the target. Each draw takes the lowest "
            "that a scan finds. Narrow the range to choose."
        )
    if not subject.usable.any():
        findings.warnings += ["No draw could be tuned, so nothing is analysed.", *_reach(subject)] * (
            subject.selected is None
        )
        findings.complete = False
        return findings
    baseline, stand_in = subject.tuned_baseline
    if stand_in is not None:
        findings.warnings.append(
            f"The baseline cannot be tuned, so draw {stand_in} stands in for it in every analysis."
        )
        findings.warnings += _reach(subject)
    table = pd.DataFrame({"parameter": list(plan.tuned), "baseline": [baseline[name] for name in plan.tuned]})
    if plan.varied and subject.ok.any():
        columns = {name: subject.column(subject.ensemble.parameters[name]) for name in plan.tuned}
        table = table.assign(draws=subject.ok.sum()).join(pd.DataFrame(map(spread, columns.values())))
        drawn = {name: (values.sample(), None) for name, values in columns.items()}
        findings.items.append(histograms("tune-values", "The tuned values, over the draws.", drawn, ("", "")))
    findings.csv["tune"] = table
    values = listing((f"{name} = {baseline[name]:.4g}" for name in plan.tuned), 4)
    findings.main.append(f"At the baseline values, tuning gives {values}.")
    findings.items.insert(
        0, summary("Tuned values" + ", before the fit" * bool(getattr(subject.study, "fit", None)), table, "parameter")
    )
    return findings


def _reach(subject: Subject) -> list[str]:
    """What the ranges can give at the baseline, which tells how to mend them."""
    plan, tuning = subject.plan, subject.plan.setting.tuning
    assert tuning
    found, targets = tuning.sides(plan.untuned(plan.baseline), np.tile(np.linspace(0, 1, 33), (len(plan.tuned), 1)))
    return [
        f"At the model's values, {each.target.so_that} "
        + (
            f"ranges from {np.nanmin(row):.4g} to {np.nanmax(row):.4g} over the range of {name}, and its target is "
            f"{np.nanmean(target):.4g}."
            if not np.isnan(row).all()
            else f"has no value anywhere in the range of {name}."
        )
        for (name, each), row, target in zip(plan.tuned.items(), found, targets, strict=True)
    ]
