"""The findings that every ensemble has: what was run, what failed, and how the outputs are spread."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.columns.column import BLOCK, rows_of
from odesweep.engine.compute.diagnostics import troubles, unresolved
from odesweep.engine.compute.solver_settings import describe
from odesweep.engine.model.inputs import series_text
from odesweep.engine.reading.dimensions import condensed
from odesweep.engine.storage.reader import Ensemble
from odesweep.errors import counted, listing, shortened
from odesweep.kernels.arrays import Floats
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.status import EXPLANATIONS, Status
from odesweep.kernels.symbolic import graph
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.group_figures import by_group
from odesweep.studies.reporting.spreads import MOST_FIGURES, shown, spread
from odesweep.studies.reporting.subject import Subject

MOST_LISTED_FAILURES = 10_000
# Failed draws are said to cluster when the count above a parameter's median is this many standard errors off.
CLUSTERED = 4


def what_was_run(subject: Subject, fitted: Mapping[str, float]) -> Findings:
    """`fitted` has the estimate of each parameter that [fit] frees."""
    ensemble, study = subject.ensemble, subject.study
    model = ensemble.model.system.file
    versions = json.loads(ensemble.attrs["versions"])
    facts = {
        "Model": model.name + (f": {model.about}" if model.about else ""),
        "Source": model.source,
        "Design": study.design_text,
        "Period": f"{study.period:g} {model.time_unit}" if study.period else "",
        "Time": f"{study.time.start:g} to {study.time.end:g} {model.time_unit}"
        + f", {study.time.start_text()}" * bool(study.time.start_text())
        if study.time
        else "",
        "Time 0": model.origin or "",
        "Solver": describe(subject.stepping) if study.time else "",
        "Dimensions": "; ".join(f"{name}: {listing(x, 24)}" for name, x in ensemble.model.dimensions.items()),
        "Set": listing((f"{name} = {value:.10g}" for name, value in study.set.items()), 100),
        "Kept": f"{', '.join(condensed(ensemble.trajectories))} at {len(ensemble.time):,} times"
        if ensemble.trajectories
        else "",
        "Run": f"{ensemble.attrs['created']} on {ensemble.attrs['cpu']}",
        "Versions": ", ".join(f"{name} {version}" for name, version in versions.items()),
    }
    entries = ensemble.model.system.entries
    varied = [
        (name, dataset.attrs["distribution"], entries[name].unit, entries[name].about, entries[name].source)
        for name, dataset in ensemble.parameters.items()
    ]
    fixed = [
        (name, _shown(value), entries[name].unit, entries[name].about, source)
        for name, own in ensemble.model.system.inputs.items()
        for value, source in [
            (study.set[name], "set by the study") if name in study.set else (own, entries[name].source)
        ]
        if name not in subject.plan.varied and name not in subject.plan.tuned and name not in fitted
    ]
    inputs, plan = ensemble.model.system.inputs | study.set, subject.plan
    freed = [
        (
            name,
            shown(x),
            "varied" if name in plan.varied else _shown(inputs[name]),
            entries[name].unit,
            entries[name].about,
        )
        for name, x in fitted.items()
    ]
    equations = [(name, f"{series_text(each)}. {each.source}") for name, each in ensemble.model.system.series.items()]
    equations += [(name, shortened(str(entry.value), 2000)) for name, entry in model.definitions.items()]
    equations += [(f"d{name}/dt", str(formula)) for name, formula in model.equations.items()]
    tables = [
        Table("", (), [(key, value) for key, value in facts.items() if value]),
        Table("Varied", ("name", "distribution", "unit", "meaning", "source of the model's value"), varied),
        Table("Fitted", ("name", "estimate", "value outside [fit]", "unit", "meaning"), freed),
        Table("Fixed parameters and initial values", ("name", "value", "unit", "meaning", "source"), fixed),
        Table("Equations", (), equations),
        Table("Events", (), [(name, entry.text(), entry.about) for name, entry in model.events.items()]),
    ]
    return Findings("What was run", items=[table for table in tables if table.rows])


def _shown(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:.10g}"


def draws(subject: Subject) -> Findings:
    ensemble = subject.ensemble
    status, method, retried, negative, repeats = _kinds_of_draws(subject.ensemble)
    failed = int(repeats[status != Status.OK].sum())
    findings = Findings("Draws", complete=failed < ensemble.draws)
    findings.warnings += troubles(status, retried, negative, ensemble.model.system, subject.stepping, repeats)
    if (start := subject.plan.setting.setup.start) and subject.plan.setting.starts:
        assert subject.study.time
        findings.text.append(
            f"{subject.study.time.start_text().capitalize()}{', and so do its scenarios' * bool(ensemble.scenarios)}."
        )
        if tallies := [name for name in ensemble.model.states if graph.state(name) not in start.states]:
            findings.text[-1] += (
                f" States that no equation depends on ({listing(condensed(tallies))}) start from their initial values."
            )
        if subject.study.time.burn_in and ensemble.model.system.events:
            findings.text[-1] += " During the burn-in, a timed event fires only from its first scheduled time on."
    if ensemble.draws == 1 and not failed:
        return findings
    findings.text.append(f"{ensemble.draws - failed:,} of {ensemble.draws:,} draws succeeded.")
    if subject.study.time:
        used = np.bincount(method, repeats * (status == Status.OK), max(Method) + 1).astype(int)
        methods = [f"{used[each]:,} by {each.name.lower()}" for each in Method if used[each]]
        findings.text[-1] += f" Solved: {', '.join(methods)}." if methods else ""
    if not failed:
        return findings
    counts = np.bincount(status, repeats, len(Status)).astype(int)
    rows = [(str(code.value), f"{counts[code]:,}", what) for code, (what, _) in EXPLANATIONS.items() if counts[code]]
    findings.items.append(Table("Failed draws", ("status", "draws", "meaning"), rows, numeric=(1,)))

    listed, sides, lost = rows_of(~ensemble.ok, np.arange(min(failed, MOST_LISTED_FAILURES))), [], ~ensemble.ok
    columns = [pd.Series(listed, name="draw"), pd.Series(ensemble.status[listed], name="status")]
    for name, dataset in ensemble.parameters.items():
        own = subject.column(dataset, lost)
        columns.append(pd.Series(own.take(np.arange(len(listed))), name=name))
        if name not in subject.plan.tuned:
            # Of a large ensemble, few enough that the error of a sample's median does not count.
            values, middle = own.sample(MOST_LISTED_FAILURES), np.median(subject.column(dataset, lost | True).sample())
            if (
                abs((high := np.count_nonzero(values > middle)) - len(values) / 2)
                > CLUSTERED * np.sqrt(len(values)) / 2
            ):
                sides.append(f"{'high' if high > len(values) / 2 else 'low'} {name}")
    findings.csv["failed"] = pd.concat(columns, axis=1)
    cluster = f"Failures are more common at {listing(sides)}. " if sides else ""
    findings.warnings.append(f"{cluster}failed.csv lists the parameters of {counted(len(listed), 'failed draw')}.")
    if counts[Status.UNDEFINED_OUTPUT]:
        undefined = ensemble.status == Status.UNDEFINED_OUTPUT
        names = [name for name, x in ensemble.outputs.items() if not np.isfinite(subject.column(x, undefined).size)]
        findings.warnings.append(f"Not finite in draws with status 5: {listing(names) or 'a kept trajectory'}.")
    return findings


def _kinds_of_draws(ensemble: Ensemble) -> Any:
    """Each status, method, having been retried and negative compartment that occur together, and in how many draws."""
    found, own = Counter[int](), ensemble.diagnostics
    for part in (slice(first, first + BLOCK) for first in range(0, ensemble.draws, BLOCK)):
        codes = (own["negative"][part] + np.int64(1)) << 17 | (own["retries"][part] > 0) << 16
        codes |= own["method"][part].astype(np.int64) << 8 | ensemble.status[part]
        found.update(dict(zip(*(each.tolist() for each in np.unique(codes, return_counts=True)), strict=True)))
    codes, repeats = np.array(list(found.items())).T
    return (codes & 255).astype(np.uint8), codes >> 8 & 255, codes >> 16 & 1, (codes >> 17) - 1, repeats


def _infinite(values: Floats) -> int:
    return int(np.isinf(values).sum())


def outputs(subject: Subject) -> Findings:
    ensemble, findings = subject.ensemble, Findings("Outputs")
    if not (ensemble.outputs and subject.ok.any()):
        return findings
    if subject.study.design.method == "morris":
        findings.text.append(
            "These summaries are over the levels of the Morris design, which give extra weight to the ends of each "
            "range."
        )
    records, rows = list[dict[str, Any]](), []
    titles = {"mean": "mean", "median": "median", "q025": "2.5 %", "q975": "97.5 %"}
    titles = titles if ensemble.draws > 1 else {"mean": "value"}
    for name, dataset in ensemble.outputs.items():
        values = subject.column(dataset)
        if values.size == np.inf:
            never = values.sum(_infinite)
            findings.warnings.append(
                f"{name} is infinite in {never:,} of {len(values):,} draws, where the condition never held. In "
                "ranks, these draws are tied, beyond all finite values."
            )
        findings.warnings += unresolved(name, np.array(values.size), subject.stepping) if subject.solved(name) else []
        records.append({"output": name, "draws": len(values), **spread(values)})
        middle, low, high = (shown(records[-1][key], 4) for key in ("median", "q025", "q975"))
        unit = f" {unit}" if (unit := dataset.attrs.get("units", "")) not in ("", "1") else ""
        findings.main.append(
            f"{name} is {middle}{unit}."
            if low == high
            else f"{name} has a median of {middle}{unit} (95 % of draws: {low} to {high})."
        )
        numbers, entry = (f"{records[-1][key]:.6g}" for key in titles), subject.plan.outputs.get(name)
        labels = dataset.attrs.get("units", ""), entry.about if entry else ""
        rows.append((name, dataset.attrs["formula"], *numbers, *labels))
    findings.csv["outputs"] = pd.DataFrame(records)
    header = ("output", "formula", *titles.values(), "unit", "meaning")
    findings.items.append(Table("", header, rows, numeric=range(2, 2 + len(titles))))
    by_name = findings.csv["outputs"].set_index("output")
    for array in list(subject.plan.draw_solver.outputs.names.arrays.values())[:MOST_FIGURES]:
        if names := list(array.elements.values()):
            unit = ensemble.outputs[names[0]].attrs.get("units", "")
            findings.items.append(by_group(f"outputs-{array.name}", array, by_name.loc[names], unit))
    return findings
