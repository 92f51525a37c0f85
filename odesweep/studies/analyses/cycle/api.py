"""`odesweep.cycle`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.accuracy import Rows, atol_doubts
from odesweep.engine.compute.diagnostics import failures
from odesweep.engine.compute.seasons import STATISTICS, Seasons
from odesweep.engine.model.files import ModelLike
from odesweep.kernels.arrays import Floats, Values, chosen
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.symbolic.graph import Node
from odesweep.studies.analyses.cycle.settings import driver, quantity

COMPARED = ["mean", "peak", "peak_day"]


def cycle(
    model: ModelLike,
    of: str,
    parameters: Any = None,
    *,
    period: float,
    forcing: str | None = None,
    start: float = 0,
    rtol: float | None = None,
    atol: float | None = None,
    threads: int | None = None,
) -> pd.DataFrame:
    """Run each draw to its periodic attractor, and describe the formula `of` on it: a row a draw.

    The columns are periods, settled, multiplier, angle, mean, peak, peak_day, trough, burden and lag. A draw that
    reaches no cycle has 0 periods and NaN, with a `ResultWarning`.
    """
    call = Call("cycle", model, parameters, threads)
    seasons = call.seasons(period, start, rtol, atol)
    x = quantity(str(of), seasons, call.place / "of")
    (_, lead) = driver(forcing and str(forcing), call.system, call.place / "forcing")
    (table,), status = cycles(seasons, [x], lead, call.values, call.draws, call.threads)

    def again(other: Stepping, rows: Rows) -> Floats:
        (found,), _ = cycles(seasons.stepped(other), [x], lead, chosen(call.values, rows), len(rows), call.threads)
        return found[COMPARED].to_numpy().T

    warn(
        seasons.doubts
        + failures(status, seasons.stepping)
        + atol_doubts(seasons.stepping, table[COMPARED].to_numpy().T, again)
    )
    return table if call.index is None else table.set_axis(call.index)


def cycles(
    seasons: Seasons,
    nodes: Sequence[Node],
    forcing: Node | None,
    values: Values,
    draws: int,
    threads: int,
    done: Any = None,
) -> tuple[list[pd.DataFrame], Any]:
    """A table for each node, and the status."""

    def compute(some: Values, count: int) -> list[Any]:
        found = seasons.attractor(some, count)
        return [*found[1:], *(seasons.statistics(some, found, x, forcing) for x in nodes)]

    periods, multiplier, settled, status, *parts = seasons.over_draws(compute, values, draws, threads, done)
    shared = {
        "periods": periods,
        "settled": settled,
        "multiplier": abs(multiplier),
        "angle": abs(np.angle(multiplier, True)),
    }
    return [pd.DataFrame(shared | dict(zip(STATISTICS, rows, strict=True))) for rows in parts], status
