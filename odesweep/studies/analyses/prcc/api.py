"""`odesweep.prcc`, for samples and outputs from anywhere."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from odesweep.engine.machine.resources import thread_count
from odesweep.engine.reading.arrays import check_same_order, real_numbers
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import validate
from odesweep.errors import ResultWarning, listing
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.prcc.estimate import (
    Regression,
    fewest_draws,
    output_warnings,
    parameter_ranks,
    rank_table,
)
from odesweep.studies.analyses.prcc.settings import Settings, dummy_column, dummy_name

_CALL = Place("prcc()")


def prcc(
    samples: Any, y: Any, *, confidence: float = 0.95, dummy: bool = False, threads: int | None = None
) -> pd.DataFrame:
    """Partial rank correlation of `y` with each parameter: columns prcc, p_value, low and high.

    `samples` is a DataFrame, a mapping of names to arrays, or a (draws, parameters) array. `y` is
    one output, or several in any of those forms; the rows are then indexed by output and parameter.
    Rows are paired by position. An infinite output, such as a time that never comes, ranks above or below all
    others. A draw with a NaN, or with an infinite parameter, is left out for all outputs.
    `dummy` adds a parameter with no effect, to show what chance alone gives. Whatever is left out,
    undefined (NaN) or misleading gives a `ResultWarning`.
    """
    settings = validate(Settings, {"confidence": confidence, "dummy": dummy}, _CALL)
    given = [column for table in (samples, y) for column in (table.values() if isinstance(table, dict) else [table])]
    check_same_order(given, _CALL)
    parameters, _ = _columns(samples, _CALL / "samples", "x")
    outputs, several = _columns(y, _CALL / "y", "y")
    lengths = sorted({len(column) for column in (*parameters.values(), *outputs.values())})
    if len(lengths) > 1:
        raise _CALL.error(f"the columns have different lengths: {listing(lengths)}", "Give one row per draw in each.")
    if settings.dummy:
        parameters[dummy_name(parameters)] = dummy_column(0, lengths[0])
    ok = np.logical_and.reduce([*map(np.isfinite, parameters.values()), *(~np.isnan(y) for y in outputs.values())])
    draws, needed = int(ok.sum()), fewest_draws(len(parameters))
    if draws < needed:
        fault = f"too few draws: {draws} are finite, and {len(parameters)} parameters need at least {needed}"
        raise _CALL.error(fault, "Use more draws, with one row for each.")

    # One BLAS thread, so that the sums do not depend on the number of threads.
    with ThreadPoolExecutor(thread_count(threads)) as pool, threadpool_limits(1, "blas"):
        labels = {str(label): label for label in parameters}
        regression = Regression(
            list(labels), rank_table(list(pool.map(lambda x: parameter_ranks(parameters[x][ok]), labels.values())))
        )
        estimates = list(pool.map(lambda column: regression.estimate(column[ok]), outputs.values()))
    messages = regression.warnings()
    if draws < len(ok):
        messages.append(
            f"{len(ok) - draws:,} of {len(ok):,} draws are not finite and were left out, which can bias PRCC."
        )
    tables = {}
    for name, estimate in zip(outputs, estimates, strict=True):
        messages += output_warnings(str(name), estimate, len(parameters))
        statistics = regression.statistics(estimate, settings.confidence)
        tables[name] = pd.DataFrame(statistics, pd.Index(list(parameters), name="parameter"))
    for message in messages:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return pd.concat(tables, names=["output"]) if several else next(iter(tables.values()))


def _columns(table: Any, place: Place, prefix: str) -> tuple[dict[Any, Floats], bool]:
    """The columns by name, and whether they came as a table and not as one bare column."""
    if hasattr(table, "items") and not isinstance(table, pd.Series):
        items, several = [(name, real_numbers(column, place / str(name))) for name, column in table.items()], True
    elif (array := real_numbers(table, place)).ndim == 2:
        items, several = [(f"{prefix}{j}", column) for j, column in enumerate(array.T)], True
    else:
        items, several = [(getattr(table, "name", None) or prefix, array)], False
    for name, column in items or [(prefix, np.empty(0))]:
        if column.ndim != 1 or not len(column):
            raise (place / str(name)).error(
                "one value per draw is needed", "Give a row for each draw, or leave this out."
            )
    if len({str(name) for name, _ in items}) < len(items):
        raise place.error("two columns have the same name", "Rename one.")
    return dict(items), several
