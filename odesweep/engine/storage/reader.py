"""Reads a stored ensemble, lazily."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.diagnostics import tally
from odesweep.engine.machine.notebook import summary_html
from odesweep.engine.model.model import Model, model_from
from odesweep.engine.reading.dimensions import condensed
from odesweep.engine.reading.document import parse_document
from odesweep.engine.storage import checksums
from odesweep.engine.storage.checkpoints import checkpoints_in
from odesweep.engine.storage.datasets import DIAGNOSTICS, GROUPS, dataset_name
from odesweep.engine.storage.export import Export
from odesweep.engine.storage.file_layout import FILE_NAME, FORMAT_VERSION, open_file
from odesweep.engine.storage.groups import TIMED, Datasets
from odesweep.engine.storage.labelled import times_text
from odesweep.engine.study.fingerprint import StudyText
from odesweep.errors import InputError, listing
from odesweep.kernels.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd
    import xarray

MOST_NAMED = 20
_AGAIN = "Copy it again, or run the study again with --overwrite."


class Variant(NamedTuple):
    """A scenario's results."""

    outputs: Datasets
    trajectories: Datasets
    status: h5py.Dataset


class Ensemble:
    """An open ensemble file. Close it, or use it in a `with` block.

    `parameters`, `outputs`, `trajectories` and `diagnostics` map names to lazy datasets, as does
    `control[strategy]` where each draw has its optimal controls. `scenarios[name]` has its own `outputs`,
    `trajectories` and `status`.
    `time`, `status` and `ok` are arrays, `draws` is their count, `model` is the model that was run,
    and `attrs` has the file's attributes.
    """

    def __init__(self, file: h5py.File, path: Path) -> None:
        self._file, self.path = file, path
        self.attrs: dict[str, Any] = dict(file.attrs)
        self.draws = len(file["status"])
        self.parameters, self.outputs, self.trajectories, self.diagnostics = (Datasets(file[name]) for name in GROUPS)
        groups = [file[f"control/{i}"] for i in range(len(file.get("control", ())))]
        self.control = {group["status"].attrs["strategy"]: Datasets(group) for group in groups}
        self.scenarios = {
            group["status"].attrs["scenario"]: Variant(
                Datasets(group.get("outputs", {})), Datasets(group.get("trajectories", {})), group["status"]
            )
            for group in (file[f"scenarios/{i}"] for i in range(len(file.get("scenarios", ()))))
        }

    @cached_property
    def time(self) -> Floats:
        return self._file["time"][:]

    @cached_property
    def status(self) -> NDArray[np.uint8]:
        return self._file["status"][:]

    @cached_property
    def ok(self) -> NDArray[np.bool_]:
        return self.status == 0

    @cached_property
    def model(self) -> Model:
        return model_from(*parse_document(self.attrs["model"], f"{self.path} (its model)"))

    def to_xarray(self, *names: str, scenario: str | None = None) -> xarray.Dataset:
        """These parameters, outputs and trajectories, or else all. Those of a large file are read only when used."""
        return self._export(names, scenario, "to_xarray()").dataset()

    def to_pandas(self, *names: str, scenario: str | None = None, draws: slice = slice(None)) -> pd.DataFrame:
        """A row for each of the `draws`, with the parameters and outputs. A trajectory adds one for each time."""
        return self._export(names, scenario, "to_pandas()").frame(draws)

    def _export(self, names: tuple[str, ...], scenario: str | None, function: str) -> Export:
        if not self._file:
            raise InputError(f"{function}: the ensemble is closed.\nCall it inside the `with` block, or open it again.")
        return Export(self, names, scenario, function)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Ensemble:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Ensemble {str(self.path)!r}: {self.draws:,} draws>"

    def _repr_html_(self) -> str:
        if not self._file:
            return summary_html(f"Ensemble in {self.path} (closed)", ())
        facts = {"model": self.model.name, "draws": tally(self.status)}
        facts |= {key: listing(condensed(getattr(self, key)), 20) for key in (*GROUPS[:3], "scenarios", "control")}
        facts["times"] = times_text(self.time, self.model.system.file.time_unit) if self.trajectories else ""
        return summary_html(f"Ensemble in {self.path}", facts.items())


def verify(ensemble: Ensemble, progress: Callable[[str, int, int], None]) -> bool:
    """Read everything, and refuse a file that differs from its checksums. False if it has none."""
    try:
        found = checksums.damage(ensemble._file, partial(progress, "Checking the ensemble"))
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{ensemble.path}: the file is damaged ({error}).\n{_AGAIN}") from None
    if found:
        lines = [f"    draws {draws.start:,} to {draws.stop - 1:,} of {name}\n" for name, draws in found[:MOST_NAMED]]
        lines += [f"    and {len(found) - MOST_NAMED:,} more\n"] * (len(found) > MOST_NAMED)
        raise InputError(f"{ensemble.path}: the file is damaged. These fail their checksums:\n{''.join(lines)}{_AGAIN}")
    return found is not None


def dataset_of(ensemble: Ensemble, path: str) -> h5py.Dataset:
    return ensemble._file[path]


def stored_text(ensemble: Ensemble) -> StudyText:
    return StudyText(ensemble.attrs["model"], ensemble.attrs["study"])


def open_ensemble(path: str | os.PathLike[str]) -> Ensemble:
    """Open an ensemble file, or the one in a study's output directory. No draws are read yet."""
    path = Path(path).expanduser()
    if path.is_dir():
        path /= FILE_NAME
    if not path.exists():
        unfinished = "Its run is unfinished, or its shards are not merged: see `odesweep status`."
        remedy = unfinished if checkpoints_in(path.parent) else "Name the directory that a run wrote to."
        raise InputError(f"{path}: there is no such file.\n{remedy}")
    try:
        file = open_file(path)
    except PermissionError:
        raise InputError(f"{path}: permission denied.\nAsk for read access to it.") from None
    except OSError as error:
        raise InputError(f"{path}: not a complete HDF5 file ({error}).\n{_AGAIN}") from None
    try:
        _check_version(file, path)
        ensemble = Ensemble(file, path)
        _check_whole(ensemble, file)
    except BaseException as error:
        file.close()
        if isinstance(error, KeyError | OSError | RuntimeError | TypeError | AttributeError):
            raise InputError(f"{path}: the file is damaged ({error}).\n{_AGAIN}") from None
        raise
    return ensemble


def _check_version(file: h5py.File, path: Path) -> None:
    found = file.attrs.get("format_version")
    if not isinstance(found, np.integer):
        raise InputError(f"{path}: not an odesweep ensemble.\nName the {FILE_NAME} that a run wrote.")
    if found > FORMAT_VERSION:
        raise InputError(f"{path}: format version {found} is newer than {FORMAT_VERSION}.\nUpgrade odesweep.")


def _check_whole(ensemble: Ensemble, file: h5py.File) -> None:
    for name in "model", "study", "warnings", "versions", "cpu", "created":
        if not isinstance(ensemble.attrs[name], str):
            raise TypeError(f"the attribute {name} is not text")
    for name in DIAGNOSTICS:
        file["diagnostics"][dataset_name(name)]
    column, table = (ensemble.attrs["draws"],), (ensemble.attrs["draws"], len(file["time"]))
    groups = ensemble.parameters, ensemble.outputs, ensemble.diagnostics, ensemble.trajectories
    for group in (*groups, *ensemble.control.values(), *(x for each in ensemble.scenarios.values() for x in each[:2])):
        for dataset in (file["status"], *group.values()):
            if dataset.shape != (table if TIMED.match(dataset.name) else column):
                raise TypeError(f"{dataset.name} has the wrong shape")
