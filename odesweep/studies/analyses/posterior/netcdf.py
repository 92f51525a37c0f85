"""The posterior as a netCDF file in ArviZ's schema, with each run as a chain."""

import io
from collections.abc import Mapping
from typing import Any

import h5netcdf
import numpy as np

from odesweep.engine.inference.observations import Observations
from odesweep.engine.inference.posterior import by_run
from odesweep.kernels.arrays import Floats


def as_file(
    parameters: Mapping[str, Floats], data: Observations, simulated: Floats, logs: Floats, facts: Mapping[str, Any]
) -> bytes:
    """`simulated` and `logs` are by draw, series and row."""
    with h5netcdf.File(buffer := io.BytesIO(), "w") as file:
        group = _group(file, "posterior", len(next(iter(parameters.values()))))
        group.attrs.update({"inference_library": "odesweep", "log_evidence": facts["log_evidence"]})
        for name, values in parameters.items():
            group.create_variable(_name(name), ("chain", "draw"), data=by_run(values))
        for title, values in (
            ("observed_data", data.values),
            ("posterior_predictive", simulated),
            ("log_likelihood", logs),
        ):
            group = _group(file, title, len(values) if values.ndim == 3 else 0)
            for i, series in enumerate(data.names):
                if not (seen := data.weights[i] > 0).any():
                    continue
                name, own = _name(series), values[..., i, seen]
                _coordinate(group, axis := f"{name} time", data.times[seen])
                group.create_variable(
                    name, (*("chain", "draw") * (own.ndim - 1), axis), data=by_run(own) if own.ndim > 1 else own
                )
    return buffer.getvalue()


def _group(file: h5netcdf.File, name: str, draws: int) -> Any:
    group = file.create_group(name)
    for axis, size in zip(("chain", "draw"), by_run(np.empty(draws)).shape, strict=True) if draws else ():
        _coordinate(group, axis, np.arange(size))
    return group


def _coordinate(group: Any, name: str, values: Any) -> None:
    group.dimensions[name] = len(values)
    group.create_variable(name, (name,), data=values)


def _name(name: str) -> str:
    """A slash would make a group."""
    return name.replace("%", "%25").replace("/", "%2F") + "-values" * (name in ("chain", "draw"))
