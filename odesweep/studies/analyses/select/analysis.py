"""How many draws a selection leaves, and what it does to the parameters."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.compute.diagnostics import share
from odesweep.engine.design.design import STRUCTURED
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.select.settings import Settings, holding
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.histograms import Before, histograms
from odesweep.studies.reporting.spreads import shown, spread
from odesweep.studies.reporting.subject import Subject

# Correlations and figures are of this many draws at most.
MOST_DRAWS = 20_000
# A rank correlation is reported if it has changed by this much, and by more than chance would change any.
CORRELATED = 0.1
FEW = 50


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    good, kept = subject.ensemble.ok, int(subject.ok.sum())
    findings, draws = Findings("Selection", complete=kept > 0), int(good.sum())
    if not draws:
        return findings
    counts = [int((each & good).sum()) for each in holding(subject, settings)]
    rows = [
        (text, f"{count:,}", f"{100 * count / draws:.3g} %") for text, count in zip(settings.where, counts, strict=True)
    ]
    rows += [("all of them", f"{kept:,}", f"{100 * kept / draws:.3g} %")] * (len(rows) > 1)
    findings.items.append(Table("Selected draws", ("condition", "draws", "share"), rows, (1, 2), headline=True))
    findings.text.append(f"[select] keeps {share(kept, draws)} that succeeded. Every analysis uses only these draws.")
    findings.main.append(f"The selection keeps {share(kept, draws)}.")
    if not kept:
        findings.warnings.append("[select] keeps no draw, so nothing is analysed. Loosen it, or widen the ranges.")
        return findings
    if kept < min(FEW, draws):
        findings.warnings.append(f"[select] keeps only {kept} of {draws:,} draws. Loosen it, or use more draws.")
    if kept < draws and (method := subject.study.design.method) in STRUCTURED:
        findings.warnings.append(
            f'[select] breaks the design of method = "{method}", whose indices need every draw of each sample. Narrow '
            "the ranges instead, or use [prcc] or [pawn] on a Latin hypercube."
        )
    before, after, records = dict[str, Floats](), dict[str, Floats](), list[Any]()
    for name, dataset in subject.ensemble.parameters.items():
        every, own = subject.column(dataset, good), subject.column(dataset)
        records.append({"parameter": name, "draws": kept, **spread(own), "median_of_all": spread(every)["median"]})
        before[name], after[name] = _thinned(every.sample()), _thinned(own.sample())
    if records and draws > 1:
        findings.csv["select"] = pd.DataFrame(records)
        lines = [
            (x["parameter"], *(shown(x[key], 4) for key in ("median_of_all", "median", "q025", "q975")))
            for x in records
        ]
        header = "parameter", "median of all", "median of the selected", "2.5 %", "97.5 %"
        findings.items.append(Table("Parameters in the selected draws", header, lines, range(1, 5)))
        geometric = [name for name, each in subject.plan.varied.items() if each.family == "loguniform"]
        columns = {
            x: (after[x], Before(partial(_below, np.sort(y)), y.min(), y.max(), x in geometric))
            for x, y in before.items()
            if np.ptp(y)
        }
        if columns:
            caption = "Each parameter in the selected draws, and in all."
            findings.items.append(histograms("select-parameters", caption, columns, ("selected", "all draws")))
        findings.warnings += _correlations(*({x: each[x] for x in subject.varied} for each in (before, after)))
    return findings


def _thinned(values: Floats) -> Floats:
    """At random, since a grid's rows have periods. Columns of one length keep the same rows."""
    return (
        values if len(values) <= MOST_DRAWS else values[np.random.default_rng(0).integers(len(values), size=MOST_DRAWS)]
    )


def _below(ordered: Floats, edges: Floats) -> Floats:
    return np.interp(edges, ordered, np.linspace(0, 1, len(ordered)))


def _correlations(before: dict[str, Floats], after: dict[str, Floats]) -> list[str]:
    names = list(after)
    if len(names) < 2 or (draws := len(after[names[0]])) < 4:
        return []
    old, new = (pd.DataFrame(each).rank().corr().to_numpy() for each in (before, after))
    chance = (np.sqrt(4 * np.log(len(names))) + 2) / np.sqrt(draws)
    pairs = np.argwhere(np.triu(abs(new - old) > max(CORRELATED, chance), 1))
    texts = [f"{names[i]} and {names[j]} ({new[i, j]:+.2f})" for i, j in sorted(pairs, key=lambda x: -abs(new[*x]))]
    return [
        f"[select] has changed the rank correlation of {listing(texts, 6)}. A parameter's effect can then be "
        "inflated or masked by another's."
    ] * bool(texts)
