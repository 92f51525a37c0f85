"""The order statistics and the ranks of a column of any size.

A large one is sorted on disk. Each block is sorted into a file of its own, and cut at the same values into buckets that
fit in memory. Each of those values has a bucket to itself, which is never read, so ties cannot overfill one.
"""

import shutil
import tempfile
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.columns import column as columns
from odesweep.engine.columns.column import Column, Computed, read
from odesweep.engine.columns.ranks import Ranks, centred_ranks, ordering
from odesweep.engine.machine.safe_writes import writing
from odesweep.kernels.arrays import Floats
from odesweep.kernels.columns.sorting import ascending

# A bucket has about so many blocks' worth of values, and its ends are judged from so many.
BLOCKS_A_BUCKET, SAMPLED = 2, 256


def ordered(column: Column) -> Any:
    """Its values in order. They can be indexed and searched."""
    return SortedColumn(column, ranking=False) if column.mapper else ascending(column.blocks[0])


def ranked(column: Column) -> Column:
    """Its `centred_ranks`."""
    return SortedColumn(column, ranking=True).ranks() if column.mapper else Column.of(centred_ranks(column.blocks[0]))


class _Slices(NamedTuple):
    """The same kind of part of several files, joined. They begin at `starts`, which count items."""

    folder: str
    names: list[str]
    dtype: str
    starts: Any
    counts: Any

    def read(self) -> Any:
        size = np.dtype(self.dtype).itemsize
        parts = zip(self.names, self.starts, self.counts, strict=True)
        found = [np.fromfile(Path(self.folder, x), self.dtype, n, offset=size * int(at)) for x, at, n in parts if n]
        return np.concatenate([np.empty(0, self.dtype), *found])


class SortedColumn:
    """Even buckets lie between the splitting values, and odd ones on them."""

    def __init__(self, column: Column, ranking: bool) -> None:
        assert column.mapper
        self._mapper, self._counts = column.mapper, column.counts
        self._folder = tempfile.mkdtemp(dir=column.mapper.scratch)
        weakref.finalize(self, shutil.rmtree, self._folder, True)
        buckets = -(-len(column) // (BLOCKS_A_BUCKET * columns.BLOCK))
        self._splits = np.unique(np.sort(column.sample(SAMPLED * buckets))[SAMPLED // 2 :: SAMPLED])
        tasks = [Computed(_sort, (x,), (self._folder, i, self._splits, ranking)) for i, x in enumerate(column.blocks)]
        self._cuts = np.array(self._mapper(read, tasks))  # by block, where each bucket begins, and then the end
        self._sizes, self._starts = np.diff(self._cuts), self._cuts.sum(0)
        self._last: tuple[int, Floats] = -1, np.empty(0)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def _values(self, bucket: int) -> _Slices:
        names = [f"values {i}" for i in range(len(self._cuts))]
        return _Slices(self._folder, names, "f8", self._cuts[:, bucket], self._sizes[:, bucket])

    def _sorted(self, bucket: int) -> Floats:
        if self._last[0] != bucket:
            self._last = bucket, ascending(self._values(bucket).read())
        return self._last[1]

    def __getitem__(self, places: Any) -> Any:
        if np.ndim(places):
            return np.array([self[place] for place in places])
        bucket = int(np.searchsorted(self._starts, place := places % len(self), "right")) - 1
        return self._splits[bucket // 2] if bucket % 2 else self._sorted(bucket)[place - self._starts[bucket]]

    def searchsorted(self, value: float, side: str) -> int:
        assert side == "right"
        bucket = 2 * int(np.searchsorted(self._splits, value, "right"))
        return int(self._starts[bucket] + np.searchsorted(self._sorted(bucket), value, "right"))

    def ranks(self) -> Column:
        # The mean of each bucket's centred ranks, which is the rank of all its values if they tie.
        middles, between = self._starts[:-1] + self._starts[1:] - len(self), range(0, self._sizes.shape[1], 2)
        self._mapper(read, [Computed(_rank, (self._values(j),), (self._folder, j, middles[j])) for j in between])
        for i in range(len(self._cuts)):
            Path(self._folder, f"values {i}").unlink()
        earlier, names = np.cumsum(self._sizes, 0) - self._sizes, [f"ranks {j}" for j in between]
        blocks = [
            Computed(
                _unsorted,
                (_Slices(self._folder, names, "i4", earlier[i, ::2], sizes[::2]),),
                (self._folder, i, sizes, middles),
            )
            for i, sizes in enumerate(self._sizes)
        ]
        return Column(blocks, self._counts, self._mapper, self)


def _save(values: Any, folder: str, name: str) -> None:
    with writing(Path(folder).parent):
        Path(folder, name).write_bytes(values.data)


def _sort(values: Floats, folder: str, index: int, splits: Floats, ranking: bool) -> NDArray[np.intp]:
    if ranking:
        _save((order := ordering(values)).astype(np.int32), folder, f"order {index}")
    _save(values := values[order] if ranking else ascending(values), folder, f"values {index}")
    cuts = np.column_stack([np.searchsorted(values, splits, "left"), np.searchsorted(values, splits, "right")])
    return np.concatenate([[0], cuts.ravel(), [len(values)]])


def _rank(values: Floats, folder: str, bucket: int, middle: int) -> None:
    if len(values):
        _save(centred_ranks(values) + np.int32(middle), folder, f"ranks {bucket}")


def _unsorted(between: Ranks, folder: str, index: int, sizes: Any, middles: Any) -> Ranks:
    """The ranks of one block in the order of its draws, from those of its values that are in even buckets."""
    in_order = np.repeat(middles.astype(np.int32), sizes)
    in_order[np.repeat(np.arange(len(sizes)) % 2 == 0, sizes)] = between
    ranks = np.empty_like(in_order)
    ranks[np.fromfile(Path(folder, f"order {index}"), np.int32)] = in_order
    return ranks
