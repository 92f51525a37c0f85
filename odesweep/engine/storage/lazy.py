"""A dataset of an ensemble file as an xarray variable that is read only when, and where, it is used."""

import zlib
from pathlib import Path
from typing import Any

from xarray.backends import BackendArray
from xarray.core import indexing

from odesweep.engine.storage.file_layout import open_file
from odesweep.errors import InputError


class StoredArray(BackendArray):
    """It opens the file for each read. So it outlives the ensemble, and can be pickled for Dask."""

    def __init__(self, path: Path, dataset: Any, identity: tuple[str, int]) -> None:
        self._path, self._name, self._identity = path.absolute(), dataset.name, identity
        self.shape, self.dtype, self._position = dataset.shape, dataset.dtype, getattr(dataset, "position", ())

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        with open_file(self._path) as file:
            if (file.attrs["created"], hash_of(file.attrs)) != self._identity:
                raise InputError(f"{self._path}: the file was replaced after it was opened.\nOpen it again.")
            return file[self._name][(*key, *self._position)]


def hash_of(attributes: Any) -> int:
    return zlib.crc32((attributes["model"] + attributes["study"]).encode())


def lazily(path: Path, dataset: Any, attributes: Any) -> Any:
    return indexing.LazilyIndexedArray(StoredArray(path, dataset, (attributes["created"], hash_of(attributes))))
