"""Copies a finished ensemble file, with its trajectories compressed."""

import os
import zlib
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from odesweep.engine.machine.safe_writes import LateFailingFile
from odesweep.engine.storage.file_layout import FileLayout

# Higher levels take twice as long and save a few percent more.
LEVEL = 1
_ROWS, _TILES_A_THREAD = 2**20, 8


def compress(
    layout: FileLayout,
    source: Path,
    target: Path,
    attributes: Mapping[str, Any],
    threads: int,
    show: Callable[..., None],
) -> None:
    with LateFailingFile(target, "w+") as raw, source.open("rb") as unlocked, ThreadPoolExecutor(threads) as pool:
        with h5py.File(unlocked, "r") as old, h5py.File(raw, "w", track_order=True) as new:
            layout.create(new, compressed=True)
            layout.describe(new, attributes)
            for path in dict.fromkeys(column.dataset for column in layout.columns):
                for first in range(0, layout.plan.draws, rows := max(1, _ROWS // len(layout.datasets[path]))):
                    new[path][first : first + rows] = old[path][first : first + rows]
            tiles = [
                (plain.id, packed.id, tuple(part.start for part in tile))
                for plain, packed in ((old[x], new[x]) for x in dict.fromkeys(table.dataset for table in layout.tables))
                for tile in plain.iter_chunks()
            ]

            def deflate(data: bytes) -> bytes:
                """What HDF5's shuffle and gzip filters do, which HDF5 would run on one thread."""
                planes = np.frombuffer(data, np.uint8).reshape(-1, layout.tables[0].dtype.itemsize).T
                return zlib.compress(planes.tobytes(), LEVEL)

            for first in range(0, len(tiles), count := _TILES_A_THREAD * threads):
                show(first, len(tiles))
                some = tiles[first : first + count]
                results = pool.map(deflate, (plain.read_direct_chunk(corner)[1] for plain, _, corner in some))
                for (_, packed, corner), data in zip(some, results, strict=True):
                    packed.write_direct_chunk(corner, data)
                raw.check()
        raw.check()
        os.fsync(raw.fileno())
