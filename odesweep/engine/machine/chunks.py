"""Hands chunks of draws to executors, and holds only a few results at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from odesweep.engine.machine import notebook
from odesweep.kernels.arrays import Values, chosen

# For the results of all chunks in flight together.
BYTES_IN_FLIGHT = 2**26
# And with those that other processes may send before they can be written.
BYTES_UNDER_WAY = 2**29
# Large enough that Python's share is nothing, small enough to stay in the cache and to show progress.
LARGEST_CHUNK, SMALLEST_CHUNK = 2**14, 16
CHUNKS_A_THREAD = 8
# A kill loses the chunks in flight, so a chunk of slow draws is cut to take about this long.
CHUNK_SECONDS = 0.5

T = TypeVar("T")


@dataclass
class Workers:
    """Who solves chunks: this process's threads, an executor elsewhere, or both."""

    threads: int
    local: bool = True
    # Takes the study as text and `batch` chunks. Its future gives a result for each.
    submit: Callable[[Any, list[range]], Future[list[Any]]] | None = None
    window: int = 0  # batches to keep submitted
    batch: int = 1
    widest: int = 0  # where the executor's size is unknown, the window may grow to this
    receive: Callable[[Any], Any] = field(default=lambda result: result)  # fetches what a result only announces
    call: Callable[..., Future[Any]] | None = None  # runs any function elsewhere

    @property
    def in_flight(self) -> int:
        return window_for(self.threads) * self.local + self.window * self.batch

    def map(self, function: Callable[[Any], T], items: Sequence[Any], shared: str) -> list[T]:
        """The results in order. A worker takes part only if it can see the path `shared`."""
        results, call = dict[int, T](), self.call

        def submit(_: Any, batch: list[Any]) -> Future[Any]:
            assert call
            return call(_where_seen, shared, function, [(i, items[i]) for i in batch])

        def use(result: tuple[Any, ...]) -> None:
            results[result[0]] = result[1] if len(result) > 1 else function(items[result[0]])

        own = Workers(self.threads, self.local or not call, submit if call else None, self.window, 1, self.widest)
        indices: Any = range(len(items))
        own.run(lambda i: (i, function(items[i])), indices, use)
        return [results[i] for i in indices]

    def run(
        self,
        solve: Any,
        chunks: Iterable[range],
        use: Callable[[Any], None] = lambda _: None,
        cancel: Callable[[], None] = lambda: None,
        study: Any = None,
    ) -> None:
        """Call `use` on this thread for each `solve(chunk)`, as they come. `cancel` must end those that are running."""
        here, away, chunks = set[Future[Any]](), set[Future[Any]](), iter(chunks)
        finished: SimpleQueue[Future[Any]] = SimpleQueue()

        def feed() -> None:
            for chunk in islice(chunks, window_for(self.threads) * self.local - len(here)):
                here.add(future := pool.submit(solve, chunk))
                future.add_done_callback(finished.put)
            while self.submit and len(away) < self.window and (batch := list(islice(chunks, self.batch))):
                away.add(future := self.submit(study, batch))
                future.add_done_callback(finished.put)

        with _pool(self.threads) as pool:
            try:
                feed()
                while here or away:
                    idle, future = finished.empty(), finished.get()
                    if self.widest:  # grow while this thread waits for results, and shrink while they wait for it
                        self.window = min(self.widest, max(2, self.window + (1 if idle else -1)))
                    for result in [future.result()] if future in here else map(self.receive, future.result()):
                        use(result)
                    here.discard(future)
                    away.discard(future)
                    feed()
            except BaseException:  # Ctrl-C too
                cancel()
                for future in away:
                    future.cancel()
                raise


def _where_seen(shared: str, function: Callable[[Any], Any], items: list[tuple[int, Any]]) -> list[tuple[Any, ...]]:
    if not Path(shared).exists():
        return [(i,) for i, _ in items]
    with threadpool_limits(1, "blas"):
        return [(i, function(item)) for i, item in items]


def window_for(threads: int) -> int:
    return 2 * threads + 1


def largest_chunk(values_a_draw: int, threads: int) -> int:
    return _rounded(min(LARGEST_CHUNK, BYTES_IN_FLIGHT // (8 * max(values_a_draw, 1) * window_for(threads))))


def _rounded(size: float) -> int:
    return max(1, int(size) // SMALLEST_CHUNK) * SMALLEST_CHUNK


class ChunkSizer:
    """Cuts ranges of draws into chunks: by the time that draws take, and smaller at the end so that no worker waits."""

    def __init__(self, gaps: Sequence[range], values_a_draw: int, workers: Workers) -> None:
        self._gaps, self._workers, self._size = gaps, workers, SMALLEST_CHUNK
        self._largest = largest_chunk(values_a_draw, workers.threads)
        self._most_under_way = BYTES_UNDER_WAY / 8 / values_a_draw

    def note(self, draws: int, seconds: float) -> None:
        self._size = _rounded(min(self._largest, draws * CHUNK_SECONDS / max(seconds, 1e-9)))

    def __iter__(self) -> Iterator[range]:
        left = sum(map(len, self._gaps))
        for gap in self._gaps:
            while gap:
                slots = self._workers.in_flight
                share = max(left / slots, self._size / CHUNKS_A_THREAD)
                size = _rounded(min(self._size, share, self._most_under_way / slots))
                chunk, gap = gap[:size], gap[size:]
                left -= len(chunk)
                yield chunk


def cut(draws: int, size: int) -> Iterator[range]:
    return (range(draws)[first : first + size] for first in range(0, draws, size))


def even_chunks(draws: int, values_a_draw: int, threads: int) -> Iterator[range]:
    """Small ones only keep several threads equally busy."""
    return cut(
        draws,
        min(
            largest_chunk(values_a_draw, threads),
            _rounded(draws / (CHUNKS_A_THREAD * threads)) if threads > 1 else draws,
        ),
    )


def gathered(
    compute: Callable[[Values, int], Any],
    values: Values,
    draws: int,
    largest: int,
    threads: int,
    cancel: Callable[[], None] = lambda: None,
    done: Callable[[int], None] = lambda _: None,
) -> list[Any]:
    """The arrays that `compute(values, draws)` gives for each chunk, joined along their last axis, the draws."""
    size, results, count = min(largest, -(-draws // threads)), list[Any](), 0

    def solve(chunk: range) -> tuple[slice, Sequence[Any]]:
        with np.errstate(all="ignore"):  # a draw that fails is NaN, and has a status
            return (part := slice(chunk.start, chunk.stop)), compute(chosen(values, part), len(chunk))

    def use(result: tuple[slice, Sequence[Any]]) -> None:
        nonlocal count
        part, arrays = result
        results[:] = results or [np.empty((*each.shape[:-1], draws), each.dtype) for each in arrays]
        for whole, each in zip(results, arrays, strict=True):
            whole[..., part] = each
        done(count := count + part.stop - part.start)
        show("Solving draws", count, draws)

    with notebook.progress("Solving draws", draws) as show:
        Workers(threads).run(solve, cut(draws, size), use, cancel)
    return results


def interruptibly(build: Callable[..., T], *arguments: Any) -> T:
    """Compile on another thread, since Ctrl-C would not be heard inside LLVM."""
    with notebook.progress("Compiling"), _pool(1) as pool:
        return pool.submit(build, *arguments).result()


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that an error does not wait for: one of its threads may be compiling."""
    pool = ThreadPoolExecutor(threads, "odesweep")
    try:
        yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()
