"""Results as xarray and pandas objects: what a simulation and a stored ensemble share."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from odesweep.engine.model.inputs import dates_of
from odesweep.engine.model.system import System
from odesweep.engine.reading.schema import Described
from odesweep.kernels.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


def flattened(names: Iterable[Any]) -> list[str]:
    """Names may be given one by one, or as a list."""
    return [str(x) for each in names for x in (each if np.iterable(each) and not isinstance(each, str) else [each])]


def initial(state: str) -> str:
    """The name of a state's initial value, where its own is that of its trajectory."""
    name, bracket, labels = state.partition("[")
    return f"{name}_initial{bracket}{labels}"


def apart(name: str, taken: Container[str]) -> str:
    return apart(f"{name}-values", taken) if name in taken else name


def facts(entry: Described) -> dict[str, str]:
    """By the CF conventions, which xarray's plots follow."""
    return {
        key: text for key, text in (("units", entry.unit), ("long_name", entry.about), ("label", entry.label)) if text
    }


def coordinates(system: System, draws: Any, status: Any, times: Floats | None) -> dict[str, Any]:
    found: dict[str, Any] = {"draw": draws, "status": ("draw", status)}
    if times is not None:
        found["time"] = "time", times, {"units": system.file.time_unit} if system.file.time_unit else {}
        if system.file.origin and system.dated:
            found["date"] = "time", dates_of(times, system.file.origin, system.file.time_unit)
    return found


def frame(
    system: System, draws: Any, status: Any, times: Floats | None, columns: Mapping[str, Any], units: Mapping[str, str]
) -> pd.DataFrame:
    """A row for each draw, or with `times` for each draw and time. A column has values by draw, or by both."""
    import pandas as pd

    index, added = pd.Index(draws, name="draw"), {"status": status}
    names = {name: apart(name, ("draw", "time", "status", *["date"] * system.dated)) for name in columns}
    data = {names[name]: values for name, values in columns.items()} | added
    if times is not None:
        index, shape = pd.MultiIndex.from_product([index, times], names=["draw", "time"]), (len(status), len(times))
        if system.file.origin and system.dated:
            data = {"date": dates_of(times, system.file.origin, system.file.time_unit)[None], **data}
        data = {name: np.broadcast_to(x if x.ndim == 2 else x[:, None], shape).flatten() for name, x in data.items()}
    table = pd.DataFrame(data, index, copy=False)
    table.attrs["units"] = {names[name]: unit for name, unit in units.items() if unit}
    table.attrs["units"] |= {"time": system.file.time_unit} if times is not None and system.file.time_unit else {}
    return table


def times_text(times: Floats, unit: str) -> str:
    return f"{len(times):,}, from {times[0]:g} to {times[-1]:g}" + f" ({unit})" * bool(unit)
