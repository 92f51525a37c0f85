"""Where each draw's bytes lie in an ensemble file.

Every dataset has its whole space from the start. So draws are written in any order with plain writes, and
HDF5's own structures are added last: a kill cannot spoil them, and an unfinished file is not HDF5 at all.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from odesweep.engine.machine.chunks import largest_chunk
from odesweep.engine.machine.safe_writes import SparseFile
from odesweep.engine.reading.dimensions import Position
from odesweep.engine.storage import checksums
from odesweep.engine.storage.datasets import GROUPS, Column, columns_of, dataset_name, described, scale_names, tables_of
from odesweep.engine.study.plan import Plan

FORMAT_VERSION = 2
FILE_NAME = "ensemble.h5"

# Analyses read trajectories for all draws and as many times as fit in this. So tiles are tall, and no wider.
SLAB_BYTES = 2**27
_TILE_TIMES, _TILE_VALUES, _SMALLEST_WRITE = 16, 2**16, 2**13

Bytes = NDArray[np.uint8]
Extents = list[tuple[int, int]]  # offsets and lengths in a file


class FileLayout:
    """A chunk of draws is packed as the tiles of its `tables`, and then its `columns`, with the status last."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.tables, self.columns = plan, tables_of(plan), columns_of(plan)
        self.datasets, self._timed = dict[str, list[Column]](), {each.dataset for each in self.tables}
        for each in self.columns + self.tables:
            self.datasets.setdefault(each.dataset, []).append(each)
        times = len(plan.grid)
        self.values_a_draw = len(self.columns) + len(self.tables) * times
        wanted = max(_TILE_TIMES, _SMALLEST_WRITE // largest_chunk(self.values_a_draw, 1))
        self._across, width = _even(times, min(wanted, SLAB_BYTES // (8 * plan.draws)))
        self.tile = _even(plan.draws, _TILE_VALUES // width)[1], width
        self.bytes_a_draw = sum(each.dtype.itemsize for each in self.columns + self._across * width * self.tables)

    def pack(self, values: Mapping[str, Any]) -> Bytes:
        """`values` has a chunk's rows for each dataset."""
        rows, width = len(values["draw"]), self.tile[1]
        data = np.empty(rows * self.bytes_a_draw, np.uint8)
        rest = data
        for table in self.tables:
            tiles = np.ndarray((self._across, rows, width), table.dtype, rest)
            whole = (self._across - 1) * width
            tiles[:-1] = values[table.path][:, :whole].reshape(rows, -1, width).transpose(1, 0, 2)
            tiles[-1] = 0
            tiles[-1, :, : len(self.plan.grid) - whole] = values[table.path][:, whole:]
            rest = rest[tiles.nbytes :]
        for column in self.columns:
            np.ndarray(rows, column.dtype, rest)[:] = values[column.path]
            rest = rest[rows * column.dtype.itemsize :]
        return data

    def create(self, file: h5py.File, compressed: bool = False) -> None:
        """Create the datasets. Nothing here may depend on a label, or a resumed run could not keep their places."""
        for name in GROUPS:
            file.create_group(name, track_order=True)
        for path, (each, *_) in self.datasets.items():
            timed, sizes = path in self._timed, tuple(map(len, each.dimensions))
            options: dict[str, Any] = {"shape": (self.plan.draws, *[len(self.plan.grid)] * timed, *sizes)}
            # Each element has tiles of its own, so it is written and read as if it were a dataset.
            if timed or sizes:
                options["chunks"] = (*self.tile[: 1 + timed], *[1] * len(sizes))
            if timed and compressed:
                options |= {"compression": "gzip", "shuffle": True}
            else:
                options["dcpl"] = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                options["dcpl"].set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            # Tracking the order also lifts the limit of 64 kB on an attribute.
            file.create_dataset(path, dtype=each.dtype, fill_time="never", track_order=True, **options)

    def describe(self, file: h5py.File, attributes: Mapping[str, Any]) -> None:
        file.attrs.update({"format_version": FORMAT_VERSION, **attributes})
        system = self.plan.model.system
        file["draw"].make_scale("draw")

        def scale(name: str, values: Any) -> h5py.Dataset:
            if name not in file:
                dtype = h5py.string_dtype() if isinstance(values[0], str) else None
                file.create_dataset(name, data=values, dtype=dtype, track_order=True).make_scale(name)
            return file[name]

        time = scale("time", self.plan.grid)
        if unit := system.file.time_unit:
            time.attrs["units"] = unit
        for name, series in system.series.items():
            group = file.require_group("inputs").create_group(dataset_name(name) if "[" in name else name)
            knots = group.create_dataset("knot", data=series.times)
            values = group.create_dataset("value", data=series.values)
            knots.make_scale("knot")
            values.dims[0].attach_scale(knots)
            facts = described(self.plan, name) | {"interpolation": series.interpolation, "period": series.period}
            values.attrs.update({key: value for key, value in facts.items() if value})
        for path, elements in list(self.datasets.items())[1:]:
            dataset, own = file[path], elements[0].dimensions
            labels = [scale(name, each.coordinates) for name, each in zip(scale_names(own), own, strict=True)]
            for axis, found in zip(dataset.dims, [file["draw"], *[time] * (path in self._timed), *labels], strict=True):
                axis.attach_scale(found)
            for key, value in elements[0].attributes.items():
                if len(set(map(str, each := [element.attributes[key] for element in elements]))) > 1:
                    dataset.attrs[key] = each
                elif str(value):
                    dataset.attrs[key] = value
        checksums.reserve(file)

    def sketch(self, attributes: Mapping[str, Any] | None = None) -> tuple[SparseFile, "FileOffsets"]:
        """The whole file but for the draws, in memory."""
        sketch = SparseFile()
        with h5py.File(sketch, "w", track_order=True) as file:
            self.create(file)
            places = FileOffsets(self, file)
            if attributes:
                self.describe(file, attributes)
        return sketch, places


class FileOffsets:
    """Where the bytes of a packed chunk belong in the file."""

    def __init__(self, layout: FileLayout, file: h5py.File) -> None:
        self._height, width = layout.tile
        strips = dict[tuple[str, Position], dict[Position, list[int]]]()  # by element, and then by its first time
        for path, (each, *_) in layout.datasets.items():
            tiles: list[Any] = []
            if file[path].chunks:
                file[path].id.chunk_iter(tiles.append)
            for corner, offset in sorted((tile.chunk_offset, tile.byte_offset) for tile in tiles):
                axis = len(corner) - len(each.position)
                strips.setdefault((path, corner[axis:]), {}).setdefault(corner[1:axis], []).append(offset)
        # The offsets of a strip's tiles, or the one offset of a whole column, and the bytes of a row.
        self._strips: list[tuple[list[int] | int, int]] = [
            (offsets, width * each.dtype.itemsize)
            for each in layout.tables
            for offsets in strips[each.dataset, each.position].values()
        ]
        self._strips += [
            (
                strips[each.dataset, each.position][()] if each.position else file[each.path].id.get_offset(),
                each.dtype.itemsize,
            )
            for each in layout.columns
        ]
        self._draws = layout.plan.draws
        self.digest = hashlib.sha256(repr(self._strips).encode()).hexdigest()

    def overlap(self, others: Extents) -> bool:
        """Whether the draws' bytes lie on each other, or on any of these."""
        starts, lengths = np.array(sorted(self(range(self._draws))), np.int64).T
        ends, (firsts, sizes) = starts + lengths, np.array([x for x in others if x[1]], np.int64).reshape(-1, 2).T
        following = np.append(starts, np.iinfo(np.int64).max)[np.searchsorted(ends, firsts, "right")]
        return bool((starts[1:] < ends[:-1]).any() or (following < firsts + sizes).any())

    def __call__(self, chunk: range) -> Extents:
        cuts, first = [], chunk.start
        while first < chunk.stop:
            tile, row = divmod(first, self._height)
            cuts.append((tile, row, min(self._height - row, chunk.stop - first)))
            first += cuts[-1][2]
        extents = []
        for at, size in self._strips:
            if isinstance(at, int):
                extents.append((at + chunk.start * size, len(chunk) * size))
            else:
                extents += [(at[tile] + row * size, rows * size) for tile, row, rows in cuts]
        return extents


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:
        # Some cluster file systems have no locks. This is no first choice: all readers in a process must agree.
        return h5py.File(path, "r", locking=False)


def _even(length: int, most: int) -> tuple[int, int]:
    """The number and size of equal pieces that cover the length with the least waste."""
    count = -(-length // max(most, 1))
    return count, -(-length // count)
