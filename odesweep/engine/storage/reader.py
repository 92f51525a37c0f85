"""Reads a stored ensemble, lazily."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from odesweep.engine.model.model import Model, model_from
from odesweep.engine.reading.dimensions import Array, Dimension, Position, condensed, stem
from odesweep.engine.reading.document import parse_document
from odesweep.engine.reading.tokens import spelled
from odesweep.engine.storage import checksums
from odesweep.engine.storage.checkpoints import checkpoints_in
from odesweep.engine.storage.datasets import DIAGNOSTICS, FIXED, GROUPS, dataset_name, own_name
from odesweep.engine.storage.file_layout import FILE_NAME, FORMAT_VERSION
from odesweep.engine.study.fingerprint import StudyText
from odesweep.errors import InputError, listing, suggest
from odesweep.kernels.arrays import Floats

_TIMED = re.compile(r"(/scenarios/.*)?/trajectories/|/control/.*/schedule-")
MOST_NAMED = 20
_AGAIN = "Copy it again, or run the study again with --overwrite."


class Element:
    """One element of an array's dataset. It is sliced as a dataset of its own would be."""

    def __init__(self, dataset: h5py.Dataset, position: Position, attrs: dict[str, Any]) -> None:
        self._dataset, self.position, self.attrs = dataset, position, attrs
        self.ndim = dataset.ndim - len(position)
        self.name, self.dtype, self.shape = dataset.name, dataset.dtype, dataset.shape[: self.ndim]
        self.chunks = dataset.chunks and dataset.chunks[: self.ndim]

    def __getitem__(self, key: Any) -> Any:
        key = key if isinstance(key, tuple) else (key,)
        return self._dataset[(*key, *[...] * (not any(each is ... for each in key)), *self.position)]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return f"<Element {list(self.position)} of {self.name}: shape {self.shape}>"


class Datasets(Mapping[str, Any]):
    """Datasets by name. Slicing one, as in `[:]` or `[10:20, -1]`, reads just that part.

    Each element of an array is listed, as N[child]. The array's own name gives the whole, with its dimensions last.
    """

    def __init__(self, group: h5py.Group) -> None:
        self._datasets, self._arrays = dict[str, Any](), dict[str, h5py.Dataset]()
        for key in group:
            name, dataset = own_name(key), group[key]
            if dataset.ndim <= (leading := 1 + bool(_TIMED.match(dataset.name))):
                self._datasets[name] = dataset
                continue
            scales = [dataset.dims[axis][0] for axis in range(leading, dataset.ndim)]
            labels = [each.asstr()[:] if each.dtype.kind == "O" else map(str, each[:]) for each in scales]
            array = Array.over(name, [Dimension("", tuple(each)) for each in labels])
            if array.shape != dataset.shape[leading:]:
                raise TypeError(f"{dataset.name} has the wrong shape")
            self._arrays[name], facts = dataset, {x: dataset.attrs[x] for x in dataset.attrs if x.islower()}
            for i, (position, element) in enumerate(array.elements.items()):
                own = {fact: value[i] if np.ndim(value) else value for fact, value in facts.items()}
                if own.get("distribution") != FIXED:
                    self._datasets[element] = Element(dataset, position, own)

    def __getitem__(self, name: str) -> Any:
        if name in self._arrays:
            return self._arrays[name]
        if (found := spelled(name, self._datasets) if "[" in str(name) else name) not in self._datasets:
            if own := [key for key in self if stem(key) == name]:
                raise KeyError(f"Only some elements of {name} are stored, each by its own name: {listing(own)}.")
            raise KeyError(f"{name} is not stored here. {suggest(str(name), self) if self else 'Nothing is.'}")
        return self._datasets[str(found)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._datasets)

    def __len__(self) -> int:
        return len(self._datasets)

    def __repr__(self) -> str:
        return f"<Datasets: {', '.join(condensed(self))}>"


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

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Ensemble:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Ensemble {str(self.path)!r}: {self.draws} draws>"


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
        raise InputError(f"{path}: not a whole HDF5 file ({error}).\n{_AGAIN}") from None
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


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:
        # Some cluster file systems have no locks. This is no first choice: all readers in a process must agree.
        return h5py.File(path, "r", locking=False)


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
            if dataset.shape != (table if _TIMED.match(dataset.name) else column):
                raise TypeError(f"{dataset.name} has the wrong shape")
