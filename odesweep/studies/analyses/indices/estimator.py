"""Runs a method over a study's outputs and trajectories, and says whether the sample was large enough."""

import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from odesweep.engine.columns.column import Column
from odesweep.engine.compute.solver_settings import RESOLVED
from odesweep.errors import listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.indices import figures
from odesweep.studies.analyses.indices.monte_carlo import few_warning, ruled_by_few
from odesweep.studies.analyses.indices.settings import IndexSettings
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.spreads import shown
from odesweep.studies.reporting.subject import Subject

# A sample is large enough if no interval reaches further than this from its index: of 1, or of the largest index.
ENOUGH = 0.05
# Without more samples than this, the rest say little about the whole ranges.
MOST_LOST = 0.2
IMPOSSIBLE = 1.5
FEWEST_UNITS, HALVINGS = 4, 7
ROUNDING, SOLVER_NOISE = 1e-12, 10

# For each measure, its value for each factor, and the half-width of its interval or None.
Indices = dict[str, tuple[Floats, Floats | None]]


@dataclass(frozen=True)
class Estimator:
    """The draws fall into independent units of so many model runs. `estimate` gets the first whole units' values."""

    key: str
    factors: Sequence[str]
    drawn: Mapping[str, str]  # the measures in the figures, with their labels; factors are ranked by the first
    runs_a_unit: int
    estimate: Callable[[Any], Indices]
    shares: bool = True  # whether the measures are shares of 1
    least: float = -np.inf  # of a measure that cannot be estimated as negative
    ranked: bool = False  # whether only the order of the values counts, so that extremes do no harm
    bounded: bool = False  # whether it takes a `Column`, and so any number of draws
    bias: Callable[[str, Floats], str] | None = None  # a warning of an error that more units would leave, or nothing
    sizes: Callable[[int], list[int]] = lambda units: [units >> k for k in range(HALVINGS, 0, -1) if units >> k >= 16]


def whole_units(subject: Subject, runs: int, unit: str, findings: Findings) -> NDArray[np.bool_] | None:
    """The draws of the units in which none failed, so that no row is shifted. None if too few are left."""
    if _mixed_designs(subject):
        findings.warnings.append(
            "No indices: some shards have a different design, because they ran with other versions of SciPy or "
            "SALib. Run again with --overwrite."
        )
        findings.complete = False
        return None
    # A method that takes single rows needs no design, so a selection leaves it whole.
    broken = runs > 1 and (subject.ok != subject.ensemble.ok).any()
    whole = np.asarray((subject.ok if broken else subject.ensemble.ok).reshape(-1, runs).all(1))
    which = "a draw that failed or that [select] leaves out, which breaks the design" if broken else "a failed draw"
    lost = f"{np.count_nonzero(~whole):,} of {len(whole):,} {unit} have {which}"
    if 1 - whole.mean() > MOST_LOST or whole.sum() < min(FEWEST_UNITS, len(whole)):
        findings.warnings.append(f"No indices: {lost}. Narrow the ranges to where the model is valid.")
        findings.complete = False
        return None
    if not whole.all():
        findings.warnings.append(
            f"{lost}, and are left out entirely. The indices describe the rest, and may be biased."
        )
    return subject.ok.copy() if whole.all() else np.repeat(whole, runs) & subject.ok


def _mixed_designs(subject: Subject) -> bool:
    ensemble, versions = subject.ensemble, json.loads(subject.ensemble.attrs["versions"])
    if subject.study.design.method in ("lhs", "table") or not any(" and " in each for each in versions.values()):
        return False
    rows = subject.plan.sampler.sample(range(ensemble.draws))
    return not all(np.allclose(ensemble.parameters[name][:], column, 1e-9, 0) for name, column in rows.items())


def warn_if_correlated(subject: Subject, what: str, findings: Findings) -> None:
    chosen = subject.plan.posterior or (subject.ok != subject.ensemble.ok).any()
    if subject.plan.sampler.correlated or subject.study.design.method == "table" or chosen:
        findings.warnings.append(
            f"{what} assumes independent parameters, and these "
            f"{'are' if subject.plan.sampler.correlated else 'may be'} correlated. A parameter's effect can then be "
            "inflated or masked by another's."
        )


def add_all(
    subject: Subject,
    settings: IndexSettings,
    estimator: Estimator,
    rows: NDArray[np.bool_],
    pool: Executor,
    findings: Findings,
) -> list[str]:
    """Of the stored outputs and trajectories. Gives the outputs that have indices."""
    ensemble, answered = subject.ensemble, []
    for name, dataset in ensemble.outputs.items():
        subject.progress(f"Indices of {name}", 0, 0)
        y = subject.column(dataset, rows, estimator.runs_a_unit) if estimator.bounded else subject.good(dataset, rows)
        if has_indices(subject, name, y, findings):
            add_output(settings, estimator, name, y, pool, findings)
            answered.append(name)

    def at_one_time(y: Floats | Column) -> Indices | None:
        return None if unresolved(subject, y, True) else estimator.estimate(y)

    for name in ensemble.trajectories if settings.over_time else ():
        if estimator.bounded:
            results = subject.columns_over_time(name, "Indices", at_one_time, pool, rows, estimator.runs_a_unit)
        else:
            results = subject.over_time(name, "Indices", at_one_time, pool, rows=rows)
        add_course(subject, estimator, name, results, findings)
    return answered


def unresolved(subject: Subject, y: Floats | Column, solved: bool) -> str:
    """Why these values have no indices, or nothing."""
    column = Column.of(y)
    stepping, size, width = subject.stepping, column.size, column.high - column.low
    if size == np.inf:
        return "is infinite in some draws"
    if width <= ROUNDING * size:
        return "is constant"
    if solved and (width < SOLVER_NOISE * stepping.rtol * size or size < RESOLVED * stepping.atol):
        return "varies by no more than the solver's error (lower the tolerance to see more)"
    return ""


def has_indices(subject: Subject, name: str, y: Floats | Column, findings: Findings) -> bool:
    if why := unresolved(subject, y, subject.solved(name)):
        findings.warnings.append(f"{name} {why}, so it has no indices.")
    return not why


def frame(estimator: Estimator, indices: Indices) -> pd.DataFrame:
    columns: dict[str, object] = {"parameter": list(estimator.factors)}
    for key, (value, reach) in indices.items():
        columns[key] = value
        if reach is not None:
            columns |= {f"{key}_low": np.maximum(value - reach, estimator.least), f"{key}_high": value + reach}
    return pd.DataFrame(columns)


def gather(findings: Findings, key: str, table: pd.DataFrame, **labels: str) -> None:
    table = table.assign(**labels)[[*labels, *table.columns]]
    findings.csv[key] = pd.concat([findings.csv[key], table]) if key in findings.csv else table


def add_output(
    settings: IndexSettings, estimator: Estimator, name: str, y: Any, pool: Executor, findings: Findings
) -> None:
    """The draws are the last axis of `y`."""
    key, main, runs = estimator.key, next(iter(estimator.drawn)), len(column := Column.of(y))
    sizes = [units * estimator.runs_a_unit for units in estimator.sizes(runs // estimator.runs_a_unit)]
    output = column if estimator.bounded else Column.of(np.atleast_2d(y)[0])
    sizes = [size for size in sizes if (part := output.first(size)).high > part.low] + [runs]
    parts = [column.first(size) if estimator.bounded else y[..., :size] for size in sizes]
    tables = [frame(estimator, each) for each in (map if column.mapper else pool.map)(estimator.estimate, parts)]
    growing = pd.concat([table.assign(runs=size)[["runs", *table]] for size, table in zip(sizes, tables, strict=True)])
    gather(findings, key, table := tables[-1], output=name)
    gather(findings, f"{key}-convergence", growing, output=name)

    ranked = table.sort_values(main, ascending=False, kind="stable")
    measures = [column for column in table.columns if column != "parameter" and not column.endswith(("_low", "_high"))]
    rows = [
        (row["parameter"], *(_shown(row, each, estimator.shares) for each in measures)) for _, row in ranked.iterrows()
    ]
    title = f"{findings.title}: {name}, with {100 * settings.confidence:g} % intervals"
    findings.items.append(
        Table(title, ("parameter", *measures), rows, range(1, 1 + len(measures)), headline=True, of=name)
    )
    leading = ranked[ranked[main] > 0.01 * ranked[main].max()][["parameter", main]].to_numpy()[:3]
    if strongest := listing(f"{x} ({shown(value, 2)})" for x, value in leading):
        findings.main.append(f"By {main}, {name} depends most on {strongest}.")
    findings.items.append(figures.bars(key, name, ranked, estimator.drawn))
    if len(sizes) > 1:
        findings.items.append(
            figures.convergence(key, name, growing, list(ranked["parameter"]), main, estimator.drawn[main])
        )
    widest = max((table[f"{each}_high"] - table[each]).max() for each in estimator.drawn if f"{each}_high" in table)
    allowed = ENOUGH * (max(1, table[main].max()) if estimator.shares else table[main].max())
    if bias := estimator.bias(name, y) if estimator.bias else "":
        findings.warnings.append(bias)
    elif not estimator.ranked and ruled_by_few(y, runs if estimator.bias else runs // estimator.runs_a_unit):
        findings.warnings.append(few_warning(name, f"the intervals of [{key}]"))
    elif widest > allowed:
        findings.warnings.append(
            f"The sample is small for {name}: an interval of [{key}] reaches ±{widest:.2g}. About "
            f"{shown((widest / allowed) ** 2, 2)} times the {runs:,} model runs would bring it to ±{allowed:.2g}."
        )
    elif estimator.bias:
        findings.text.append(f"For {name} the repeats agree within ±{widest:.2g}. To check for bias, double samples.")
    else:
        findings.text.append(f"For {name} the sample is large enough: no interval is wider than ±{widest:.2g}.")


def _shown(row: pd.Series, key: str, share: bool) -> str:
    value = row[key]
    if f"{key}_high" not in row or np.isnan(value):
        return shown(value, 4)
    reach = row[f"{key}_high"] - value
    return f"{value:z.3f} ± {reach:z.3f}" if share and abs(value) < 100 else f"{shown(value, 4)} ± {shown(reach, 2)}"


def add_course(
    subject: Subject, estimator: Estimator, name: str, results: Sequence[Indices | None], findings: Findings
) -> None:
    """`results` has the indices at each kept time, or None where there are none."""
    times = subject.ensemble.time
    if lacking := sum(each is None for each in results[1:]):
        findings.warnings.append(
            f"At {lacking} of {len(times)} times {name} is constant or within the solver's error, and has no indices."
        )
    tables = [frame(estimator, each).assign(time=t) for t, each in zip(times, results, strict=True) if each]
    if tables:
        table = pd.concat(tables).set_index("time").reset_index()
        gather(findings, f"{estimator.key}-time", table, trajectory=name)
        main, label = next(iter(estimator.drawn.items()))
        if main == "ST" and len(wild := table["time"][table[main] > IMPOSSIBLE].unique()):
            findings.warnings.append(
                f"At {len(wild)} of {len(times)} times a total index of {name} is estimated far above 1, which is "
                "impossible. The sample is too small for those times."
            )
        findings.items.append(figures.over_time(estimator.key, name, table, times, main, label))
