"""What each scenario averts, draw by draw."""

from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.compute.diagnostics import share
from odesweep.engine.design.design import STRUCTURED
from odesweep.engine.design.scenarios import BASELINE
from odesweep.errors import listing, shortened
from odesweep.kernels.arrays import Floats
from odesweep.kernels.status import Status
from odesweep.studies.analyses.bands.estimate import mean
from odesweep.studies.analyses.indices.monte_carlo import few_warning, ruled_by_few
from odesweep.studies.analyses.scenarios import figures
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import drawn, shown, spread
from odesweep.studies.reporting.subject import Subject

CONFIDENCE = 0.95


def analyse(subject: Subject, settings: Any, pool: Executor) -> Findings:
    ensemble, findings = subject.ensemble, Findings("Scenarios")
    scenarios, time = subject.plan.scenarios, subject.study.time
    stored: dict[str, Any] = {BASELINE: ensemble, **ensemble.scenarios}
    for name, each in ensemble.scenarios.items():
        if count := int(np.count_nonzero(~np.isin(each.status[:], (Status.OK, Status.NOT_TUNED)))):
            findings.warnings.append(
                f"Scenario {name} failed in {share(count, ensemble.draws)}. Those draws are left out of every scenario."
            )
    if not subject.ok.any():
        return findings
    findings.text.append(
        "Each scenario is run on the same draws as its comparator. In each draw, the amount averted is the "
        "comparator's value minus the scenario's value."
    )
    if time and time.cycle:
        findings.text.append(
            "With cycle = true each scenario is on its own cycle, as if its changes had always held. For the years "
            'after a change, start every scenario from the baseline\'s cycle with initial = "cycle".'
        )
    changes = [
        (name, ", ".join(f"{key} = {shortened(str(x), 200)}" for key, x in each.texts.items()), each.against)
        for name, each in scenarios.items()
    ]
    findings.items.append(Table("", ("scenario", "changes", "comparator"), changes))
    independent, records, courses = subject.study.design.method not in (*STRUCTURED, "grid"), [], []
    wanted = drawn(subject.plan.outputs), drawn(ensemble.trajectories)
    comparing = subject.plan.draw_solver.outputs.comparing
    for output in (name for name in subject.plan.outputs if name not in comparing):
        own = []
        for name, scenario in scenarios.items():
            value, other = (subject.good(stored[key].outputs[output]) for key in (name, scenario.against))
            labels = {"output": output, "scenario": name, "against": scenario.against, "draws": len(value)}
            own.append(labels | _paired(value, other, independent))
            if independent and ruled_by_few(_averted(value, other)):
                findings.warnings.append(few_warning(f"the {output} that {name} averts", "the interval of its mean"))
        records += own
        findings.main += _main(output, own)
        findings.items.append(_table(output, own))
        if ensemble.draws > 1 and output in wanted[0]:
            findings.items.append(
                figures.intervals(output, pd.DataFrame(own), ensemble.outputs[output].attrs.get("units", ""))
            )
    for key in ensemble.trajectories:
        lines = {BASELINE: pd.DataFrame(subject.over_time(key, "Spread", spread, pool))}
        for name, scenario in scenarios.items():
            pair = stored[name].trajectories[key], stored[scenario.against].trajectories[key]
            lines[name] = pd.DataFrame(subject.over_time(f"{key} in {name}", "Spread", _at_one_time, pool, *pair))
        courses += [
            pd.DataFrame({"trajectory": key, "scenario": name, "time": ensemble.time, **x}) for name, x in lines.items()
        ]
        findings.items += [figures.courses(subject, key, lines)] * (key in wanted[1])
    findings.csv = {"scenarios": pd.DataFrame(records)} if records else {}
    findings.csv |= {"scenarios-time": pd.concat(courses)} if courses else {}
    return findings


def _averted(value: Floats, other: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.where(value == other, 0, other - value)  # also where neither ever happened


def _paired(value: Floats, other: Floats, independent: bool) -> dict[str, float]:
    averted = _averted(value, other)
    error = mean(averted, CONFIDENCE)[3:] if independent else (np.nan, np.nan)
    with np.errstate(all="ignore"):
        whole = {
            "mean": value.mean(),
            "share_averted": averted.mean() / abs(other.mean()),
            "share_lower": np.mean(averted > 0),
        }
    return whole | {
        f"averted_{key}": x for key, x in (spread(averted) | {"mean_low": error[0], "mean_high": error[1]}).items()
    }


def _at_one_time(value: Floats, other: Floats) -> dict[str, float]:
    return spread(value) | {f"averted_{key}": x for key, x in spread(_averted(value, other)).items()}


def _main(output: str, records: list[dict[str, Any]]) -> list[str]:
    changes = [
        f"{'lowers' if x['averted_mean'] >= 0 else 'raises'} it by {shown(abs(x['averted_mean']), 3)}"
        + f" ({shown(100 * abs(x['share_averted']), 3)} %)" * bool(np.isfinite(x["share_averted"]))
        + f" against {x['against']}" * (x["against"] != BASELINE)
        for x in records
    ]
    said = [
        f"{x['scenario']} {text}" for x, text in zip(records, changes, strict=True) if np.isfinite(x["averted_mean"])
    ]
    return [f"{'Mean ' * (records[0]['draws'] > 1)}{output}: {listing(said, 4)}."] * bool(said)


def _table(output: str, records: list[dict[str, Any]]) -> Table:
    several, rows = records[0]["draws"] > 1, []
    for row in records:
        percent = 100 * row["share_averted"]
        part = f"{percent:{'.3g' if abs(percent) < 999 else ',.0f'}} %" if np.isfinite(percent) else ""
        error = row["averted_mean_high"] - row["averted_mean"]
        averted = shown(row["averted_mean"]) + f" ± {shown(error, 2)}" * bool(np.isfinite(error))
        more = (
            f"{shown(row['averted_q025'], 4)} to {shown(row['averted_q975'], 4)}",
            f"{100 * row['share_lower']:.1f} %",
        )
        rows.append((row["scenario"], shown(row["mean"]), averted, part, *more * several))
    header = (
        "scenario",
        "mean" if several else "value",
        "averted",
        "share averted",
        *("middle 95 % of draws", "draws with a reduction") * several,
    )
    return Table(f"Scenarios: {output}", header, rows, range(1, len(header)), headline=True, of=output)
