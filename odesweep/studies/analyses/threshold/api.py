"""`odesweep.threshold`."""

from typing import Any

import numpy as np
import pandas as pd

from odesweep.engine.api.arguments import Call, warn
from odesweep.engine.compute.diagnostics import share
from odesweep.engine.compute.infection import Infection, infection_of
from odesweep.engine.model.files import ModelLike
from odesweep.kernels.arrays import Values
from odesweep.kernels.steady import threshold as kernel
from odesweep.kernels.symbolic import graph
from odesweep.studies.analyses.threshold.settings import search_bounds


def threshold(
    model: ModelLike, parameter: str, parameters: Any = None, *, range: Any = None, threads: int | None = None
) -> pd.DataFrame:
    """For each draw, the `value` of the parameter at which R0 is 1, and `a`, `b` and the `bifurcation` there.

    `range` is a (low, high) to search in. Where no threshold is found the row is NaN, with a `ResultWarning`.
    """
    call = Call("threshold", model, parameters, threads)
    name, bounds = search_bounds(call.system, call.values, {"parameter": parameter, "range": range}, call.place)
    fixed = {key: value for key, value in call.fixed.items() if key != name}
    infection = infection_of(call.system, {*call.given, name}, fixed, call.place)
    table = as_table(thresholds(infection, name, bounds, call.values, call.draws, call.threads))
    warn(infection.doubts + not_found(table, name))
    return table if call.index is None else table.set_axis(call.index)


def thresholds(
    infection: Infection, name: str, bounds: tuple[float, float], values: Values, draws: int, threads: int
) -> kernel.Bifurcation:
    def compute(some: Values, count: int) -> kernel.Bifurcation:
        return kernel.threshold(infection.generation, infection.point(some), count, graph.parameter(name), *bounds)

    return kernel.Bifurcation(*infection.in_chunks(compute, values, draws, threads))


def as_table(found: kernel.Bifurcation) -> pd.DataFrame:
    kinds = np.select([np.isnan(found.value), found.a > 0, found.a < 0], ["", "backward", "forward"], "degenerate")
    return pd.DataFrame({"value": found.value, "a": found.a, "b": found.b, "bifurcation": kinds})


def not_found(table: pd.DataFrame, name: str) -> list[str]:
    count = int(table["value"].isna().sum())
    return [
        f"In {share(count, len(table))} no value of {name} was found at which R0 is 1. "
        "R0 may stay on one side of 1 over the whole range, or be undefined."
    ] * bool(count)
