"""A column of draws as a list of blocks, and what a map and a reduce over them can tell.

A small column is one block in memory. A large one has blocks that only say where their values are, so any worker that
sees the disk can read them. Blocks do not depend on the workers, and are reduced in order, so neither do the results.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.machine.chunks import Workers
from odesweep.engine.storage.file_layout import open_file
from odesweep.kernels.arrays import Floats

T = TypeVar("T")
# A column of more draws than this is read in blocks.
IN_MEMORY, BLOCK = 2**21, 2**19
# Bytes that every draw takes all the same, for its status and a few masks.
MASK_BYTES = 5


def bounded_memory(draws: int, each: int) -> int:
    """Of an analysis that takes so many bytes for each draw in memory."""
    return each * min(draws, IN_MEMORY) + MASK_BYTES * draws


class Mapper(NamedTuple):
    """Who works on the blocks, and a folder for their files."""

    workers: Workers
    scratch: str

    def __call__(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        return self.workers.map(function, items, self.scratch)


class Block(Protocol):
    def read(self) -> Any: ...


class Stored(NamedTuple):
    """Some rows of a dataset, at this index on its other axes."""

    path: str
    dataset: str
    rows: range
    others: tuple[int, ...]

    def read(self) -> Floats:
        with open_file(Path(self.path)) as file:
            return np.asarray(file[self.dataset][(slice(self.rows.start, self.rows.stop), *self.others)], np.float64)


class Computed(NamedTuple):
    """A function of some blocks' values, and of further arguments."""

    function: Callable[..., Any]
    blocks: tuple[Any, ...]
    arguments: tuple[Any, ...] = ()

    def read(self) -> Any:
        with np.errstate(all="ignore"):
            return self.function(*map(read, self.blocks), *self.arguments)


def read(block: Any) -> Any:
    return block if isinstance(block, np.ndarray) else block.read()


class Column:
    """The draws are the last axis of each block. `counts` has their number in each."""

    def __init__(
        self, blocks: Sequence[Any], counts: Sequence[int], mapper: Mapper | None, owner: object = None
    ) -> None:
        self.blocks, self.counts, self.mapper = blocks, counts, mapper
        self.owner = owner  # of any files, which last as long as it does
        self.starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])

    @classmethod
    def of(cls, values: Any) -> Column:
        return values if isinstance(values, Column) else cls([np.asarray(values)], [np.shape(values)[-1]], None)

    @classmethod
    def in_blocks(
        cls, block: Callable[[range], Block], chosen: NDArray[np.bool_], mapper: Mapper, unit: int = 1
    ) -> Column:
        """Of the chosen draws. Each block has whole units of so many."""
        size, blocks, counts = max(1, BLOCK // unit) * unit, list[Block](), []
        for first in range(0, len(chosen), size):
            if count := int(np.count_nonzero(mask := chosen[first : first + size])):
                whole = block(range(first, first + len(mask)))
                blocks.append(whole if count == len(mask) else Computed(_masked, (whole,), (np.packbits(mask),)))
                counts.append(count)
        return cls(blocks, counts, mapper)

    def __len__(self) -> int:
        return int(self.starts[-1])

    def map(self, function: Callable[..., T], *arguments: Any, beside: Sequence[Column] = ()) -> list[T]:
        """The function of each block's values, of those of the columns `beside` it, and of the arguments."""
        rows = zip(self.blocks, *(each.blocks for each in beside), strict=True)
        tasks = [Computed(function, row, arguments) for row in rows]
        return self.mapper(read, tasks) if self.mapper else list(map(read, tasks))

    def sum(self, function: Callable[..., Any], *arguments: Any, beside: Sequence[Column] = ()) -> Any:
        with np.errstate(all="ignore"):
            return np.sum(self.map(function, *arguments, beside=beside), 0)

    def apply(self, function: Callable[..., Any], *arguments: Any, unit: int = 1) -> Column:
        """Other values for the same draws, or for each unit of them. A large column computes them at each reading."""
        blocks = [Computed(function, (block,), arguments) for block in self.blocks]
        counts = [count // unit for count in self.counts]
        return Column(blocks if self.mapper else list(map(read, blocks)), counts, self.mapper, self)

    def first(self, count: int) -> Column:
        whole = int(np.searchsorted(self.starts, count, "right")) - 1
        blocks, counts = list(self.blocks[:whole]), list(self.counts[:whole])
        if rest := count - int(self.starts[whole]):
            part = Computed(_taken, (self.blocks[whole],), (slice(rest),))
            blocks, counts = [*blocks, part if self.mapper else part.read()], [*counts, rest]
        return Column(blocks, counts, self.mapper, self)

    def take(self, rows: NDArray[np.intp]) -> Any:
        """The values in these rows, which are in order."""
        if not self.mapper:
            return self.blocks[0][..., rows]
        parts = zip(self.blocks, np.split(rows, np.searchsorted(rows, self.starts[1:-1])), self.starts, strict=False)
        tasks = [Computed(_taken, (block,), (own - start,)) for block, own, start in parts if len(own)]
        return np.concatenate(self.mapper(read, tasks), -1)

    def sample(self, most: int | None = None) -> Any:
        """All of a small column. Of a large one some rows at random, which are the same for all of its length."""
        if not self.mapper:
            return self.blocks[0]
        count = min(len(self), most or BLOCK)
        return self.take(
            ((np.arange(count) + np.random.default_rng(0).random(count)) * (len(self) / count)).astype(np.intp)
        )

    @cached_property
    def _ends(self) -> Floats:
        return np.array(self.map(_ends))

    @property
    def low(self) -> float:
        return float(self._ends[:, 0].min())

    @property
    def high(self) -> float:
        return float(self._ends[:, 1].max())

    @property
    def size(self) -> float:
        return max(-self.low, self.high)

    @cached_property
    def mean(self) -> float:
        return float(self.sum(np.sum) / len(self))

    @cached_property
    def sd(self) -> float:
        """Of a sample."""
        return float(np.sqrt(self.sum(_squares, self.mean) / (len(self) - 1))) if len(self) > 1 else np.nan

    @cached_property
    def shape(self) -> tuple[float, float]:
        """The squared skewness, and the kurtosis."""
        with np.errstate(all="ignore"):
            second, third, fourth = self.sum(
                _powers, self.mean, max(self.high - self.mean, self.mean - self.low)
            ) / len(self)
            return third**2 / second**3, fourth / second**2

    def where_largest(self, function: Callable[[Floats], Floats]) -> int:
        """The first row at which a function of the values is largest."""
        found = self.map(partial(_largest, function))
        best = int(np.argmax([value for value, _ in found]))
        return int(self.starts[best]) + found[best][1]


def _masked(values: Any, bits: NDArray[np.uint8]) -> Any:
    return values[np.unpackbits(bits, count=len(values)).view(bool)]


def _taken(values: Any, rows: Any) -> Any:
    return values[..., rows]


def _ends(values: Floats) -> tuple[float, float]:
    return values.min(), values.max()


def _squares(values: Floats, centre: float) -> float:
    return np.square(own := values - centre, out=own).sum()


def _powers(values: Floats, centre: float, scale: float) -> Floats:
    """Scaled, so that none leaves the range of doubles."""
    scaled = (values - centre) / scale
    squares = scaled * scaled
    return np.array([squares.sum(), (squares * scaled).sum(), (squares * squares).sum()])


def _largest(function: Callable[[Floats], Floats], values: Floats) -> tuple[float, int]:
    found = function(values)
    return found[best := int(found.argmax())], best


def rows_of(chosen: NDArray[np.bool_], turns: NDArray[np.intp]) -> NDArray[np.intp]:
    """The draw that is at each of these places among the chosen ones. The places are in order."""
    parts, passed = [turns[:0]], 0
    for first in range(0, len(chosen), BLOCK):
        count = int(np.count_nonzero(mask := chosen[first : first + BLOCK]))
        if len(own := turns[slice(*np.searchsorted(turns, [passed, passed + count]))]):
            parts.append(first + np.flatnonzero(mask)[own - passed])
        passed += count
    return np.concatenate(parts)
