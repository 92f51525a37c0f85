"""The checksums of a finished ensemble file: one for its description, and one for each band of draws of a dataset."""

import io
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from xxhash import xxh3_64

from odesweep.engine.machine.safe_writes import write_at

GROUP = "integrity"
PATH = f"{GROUP}/checksum"
# The draws in a band of a dataset that has no tiles.
BAND = 2**16
_OF_DRAWS = "draw", "status", "parameters", "outputs", "trajectories", "diagnostics", "scenarios", "control"
_DESCRIBED = "format_version", "draws", "model", "study"


class Band(NamedTuple):
    dataset: h5py.Dataset
    draws: range

    def checksum(self) -> int:
        """Of its values as they are stored, tile by tile."""
        digest, rows = xxh3_64(), slice(self.draws.start, self.draws.stop)
        whole = (rows, *(slice(0, size) for size in self.dataset.shape[1:]))
        for tile in self.dataset.iter_chunks(whole) if self.dataset.chunks else [whole]:
            digest.update(self.dataset[tile].data)
        return digest.intdigest()


def bands(file: h5py.File) -> Iterator[Band]:
    """By the datasets' paths, and then by draw."""
    found = list[h5py.Dataset]()
    for item in (file[name] for name in _OF_DRAWS if name in file):
        if isinstance(item, h5py.Dataset):
            found.append(item)
        else:
            item.visititems(lambda _, each: found.append(each) if isinstance(each, h5py.Dataset) else None)
    for dataset in sorted(found, key=lambda each: each.name):
        height = dataset.chunks[0] if dataset.chunks else BAND
        yield from (
            Band(dataset, range(len(dataset))[first : first + height]) for first in range(0, len(dataset), height)
        )


def _description(file: h5py.File) -> int:
    return xxh3_64(
        "\n".join(str(file.attrs[key]) for key in _DESCRIBED).encode() + file["time"][:].tobytes()
    ).intdigest()


def reserve(file: h5py.File) -> None:
    """Make room for the checksums, in a file that has all its datasets."""
    zeros = np.zeros(1 + sum(1 for _ in bands(file)), "<u8")
    file.create_group(GROUP, track_order=True)
    file.create_dataset(PATH, data=zeros, track_order=True).make_scale("checksum")


def seal(path: Path, show: Callable[[int, int], None]) -> None:
    """Fill them in. This is a plain write, so a kill cannot spoil HDF5's structures."""
    with io.FileIO(path, "r+") as raw:
        with h5py.File(raw, "r") as file:
            values, offset = [_description(file)], file[PATH].id.get_offset()
            for band in (every := list(bands(file))):
                show(len(values) - 1, len(every))
                values.append(band.checksum())
        write_at(raw, offset, np.array(values, "<u8"))
        os.fsync(raw.fileno())


def damage(file: h5py.File, show: Callable[[int, int], None]) -> list[tuple[str, range]] | None:
    """The name and the draws of each part that has changed. None if the file has no checksums."""
    if file.attrs["format_version"] < 2 or PATH not in file:
        return None
    stored: Any = file[PATH][:]
    every, found = list(bands(file)), list[tuple[str, range]]()
    if len(stored) != 1 + len(every) or int(stored[0]) != _description(file):
        return [("its description", range(len(file["status"])))]
    for i, band in enumerate(every):
        show(i, len(every))
        try:
            sound = band.checksum() == int(stored[1 + i])
        except OSError:  # a compressed tile that cannot be unpacked
            sound = False
        if not sound and found and found[-1][0] == band.dataset.name and found[-1][1].stop == band.draws.start:
            found[-1] = band.dataset.name, range(found[-1][1].start, band.draws.stop)
        elif not sound:
            found.append((band.dataset.name, band.draws))
    return found
