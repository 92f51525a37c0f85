"""What an ensemble file holds, and where each draw's bytes lie in it. docs/ensemble.md describes the result.

Every dataset has its whole space from the start. So draws are written in any order with plain writes, and
HDF5's own structures are added last: a kill cannot spoil them, and an unfinished file is not HDF5 at all.
"""

import hashlib
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from odesweep.engine.compute.control import LEAST_COST, MEASURES
from odesweep.engine.machine.chunks import largest_chunk
from odesweep.engine.machine.safe_writes import SparseFile
from odesweep.engine.study.plan import Plan
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.status import Status

FORMAT_VERSION = 1
FILE_NAME = "ensemble.h5"
GROUPS = "parameters", "outputs", "trajectories", "diagnostics"
DIAGNOSTICS = {
    "method": "the method that solved the draw, or the last to fail",
    "steps": "steps taken",
    "retries": "steps that failed the error test and were taken again, shorter",
    "negative": "index of the first compartment that went clearly negative, or -1; with status 17 or 18, of the event",
}

# Analyses read trajectories for all draws and as many times as fit in this. So tiles are tall, and no wider.
SLAB_BYTES = 2**27
_TILE_TIMES, _TILE_VALUES, _SMALLEST_WRITE = 16, 2**16, 2**13

Bytes = NDArray[np.uint8]
Extents = list[tuple[int, int]]  # offsets and lengths in a file


class Column(NamedTuple):
    """A dataset with a row for each draw."""

    path: str
    dtype: np.dtype[Any]
    attributes: Mapping[str, Any]


def dataset_name(name: str) -> str:
    """netCDF readers take a dataset that is named like a dimension for its coordinate."""
    return f"{name}-values" if name in ("draw", "time") else name


class FileLayout:
    """A chunk of draws is packed as the tiles of its `tables`, and then its `columns`, with the status last."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.tables, self.columns = plan, _tables(plan), _columns(plan)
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
        for each in self.columns + self.tables:
            options: dict[str, Any] = {"shape": (self.plan.draws,), "fill_time": "never"}
            if each in self.tables:
                options |= {"shape": (self.plan.draws, len(self.plan.grid)), "chunks": self.tile}
            if each in self.tables and compressed:
                options |= {"compression": "gzip", "shuffle": True}
            else:
                options["dcpl"] = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
                options["dcpl"].set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            file.create_dataset(each.path, dtype=each.dtype, **options)

    def describe(self, file: h5py.File, attributes: Mapping[str, Any]) -> None:
        file.attrs.update({"format_version": FORMAT_VERSION, **attributes})
        scales = file["draw"], file.create_dataset("time", data=self.plan.grid)
        for scale in scales:
            scale.make_scale(scale.name[1:])
        if unit := self.plan.model.system.file.time_unit:
            file["time"].attrs["units"] = unit
        for name, series in self.plan.model.system.file.inputs.items():
            group = file.require_group("inputs").create_group(name)
            knots = group.create_dataset("knot", data=series.times)
            values = group.create_dataset("value", data=series.values)
            knots.make_scale("knot")
            values.dims[0].attach_scale(knots)
            facts = _described(self.plan, name) | {"interpolation": series.interpolation, "period": series.period}
            values.attrs.update({key: value for key, value in facts.items() if value})
        for each in self.columns[1:] + self.tables:
            dataset = file[each.path]
            for dimension, scale in zip(dataset.dims, scales, strict=False):
                dimension.attach_scale(scale)
            dataset.attrs.update({key: value for key, value in each.attributes.items() if str(value)})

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
        self._columns = [(file[each.path].id.get_offset(), each.dtype.itemsize) for each in layout.columns]
        self._tables: list[tuple[Sequence[int], int]] = []
        for table in layout.tables:
            tiles: list[Any] = []
            file[table.path].id.chunk_iter(tiles.append)
            strips: dict[int, list[int]] = {}
            for tile in sorted(tiles, key=lambda tile: tile.chunk_offset[::-1]):
                strips.setdefault(tile.chunk_offset[1], []).append(tile.byte_offset)
            self._tables += [(offsets, width * table.dtype.itemsize) for offsets in strips.values()]
        self.digest = hashlib.sha256(repr((self._columns, self._tables)).encode()).hexdigest()

    def __call__(self, chunk: range) -> Extents:
        cuts, first = [], chunk.start
        while first < chunk.stop:
            tile, row = divmod(first, self._height)
            cuts.append((tile, row, min(self._height - row, chunk.stop - first)))
            first += cuts[-1][2]
        extents = [(at[tile] + row * size, rows * size) for at, size in self._tables for tile, row, rows in cuts]
        return extents + [(offset + chunk.start * size, len(chunk) * size) for offset, size in self._columns]


def _even(length: int, most: int) -> tuple[int, int]:
    """The number and size of equal pieces that cover the length with the least waste."""
    count = -(-length // max(most, 1))
    return count, -(-length // count)


def _described(plan: Plan, name: str) -> dict[str, str]:
    entry = plan.model.system.entries[name]
    return {"units": entry.unit, "long_name": entry.about}


def _prefixes(plan: Plan) -> list[str]:
    """Of the study's own results, and of each scenario's."""
    return ["", *(f"scenarios/{i}/" for i in range(len(plan.scenarios)))]


def _tables(plan: Plan) -> list[Column]:
    dtype = np.dtype(plan.file.keep.precision).newbyteorder("<")
    tables = [
        Column(f"{prefix}trajectories/{dataset_name(name)}", dtype, _described(plan, name))
        for prefix in _prefixes(plan)
        for name in plan.kept
    ]
    for i, controls in enumerate(plan.control_of_each.strategies.values() if plan.control_of_each else ()):
        tables += [Column(f"control/{i}/schedule-{name}", dtype, _described(plan, name)) for name in controls]
    return tables


def _columns(plan: Plan) -> list[Column]:
    columns = [Column("draw", np.dtype("<i8"), {})]
    for name, distribution in plan.varied.items():
        attributes = _described(plan, name) | {"distribution": str(distribution)}
        columns.append(Column(f"parameters/{dataset_name(name)}", np.dtype("<f8"), attributes))
    for name, entry in plan.file.outputs.items():
        facts = {"formula": str(entry.value), "solved": np.uint8(name in plan.draw_solver.outputs.solved)}
        labels = {"units": plan.draw_solver.outputs.units[name], "long_name": entry.about}
        columns += [
            Column(f"{x}outputs/{dataset_name(name)}", np.dtype("<f8"), labels | facts) for x in _prefixes(plan)
        ]
    for prefix, name in zip(_prefixes(plan)[1:], plan.scenarios, strict=True):
        columns.append(Column(f"{prefix}status", np.dtype("u1"), {"scenario": name, **_flags(Status)}))
    if plan.control_of_each:
        facts = {"formula": "the least cost of any strategy", "solved": np.uint8(1)}
        columns.append(Column(f"outputs/{LEAST_COST}", np.dtype("<f8"), facts))
        for i, strategy in enumerate(plan.control_of_each.strategies):
            columns += [Column(f"control/{i}/{key}", np.dtype("<f8"), {"long_name": MEASURES[key]}) for key in MEASURES]
            columns.append(Column(f"control/{i}/status", np.dtype("u1"), {"strategy": strategy, **_flags(Status)}))
    for name, about in DIAGNOSTICS.items():
        dtype, codes = ("u1", _flags(Method)) if name == "method" else ("<i4", {})
        columns.append(Column(f"diagnostics/{name}", np.dtype(dtype), {"long_name": about, **codes}))
    return [*columns, Column("status", np.dtype("u1"), _flags(Status))]


def _flags(codes: type[IntEnum]) -> dict[str, Any]:
    """Names for codes, by the CF convention."""
    return {"flag_values": np.array(list(codes), np.uint8), "flag_meanings": " ".join(c.name.lower() for c in codes)}
