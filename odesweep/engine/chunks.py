"""Hands chunks of draws to executors, and holds only a few results at a time."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np

from odesweep.kernels.launch import Values, chosen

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
class Crew:
    """An executor. `submit` takes `batch` chunks, and its future gives a result for each."""

    submit: Callable[[list[range]], Future[list[Any]]]
    window: int  # tasks to keep submitted
    batch: int = 1
    widest: int = 0  # where the number of workers is unknown, the window may grow to this
    receive: Callable[[Any], Any] = field(default=lambda result: result)  # fetches what a result only announces


def window_for(threads: int) -> int:
    return 2 * threads + 1


def largest_chunk(values_a_draw: int, threads: int) -> int:
    return _rounded(min(LARGEST_CHUNK, BYTES_IN_FLIGHT // (8 * max(values_a_draw, 1) * window_for(threads))))


def _rounded(size: float) -> int:
    return max(1, int(size) // SMALLEST_CHUNK) * SMALLEST_CHUNK


class Pacer:
    """Cuts ranges of draws into chunks: by the time that draws take, and smaller at the end so that no worker waits."""

    def __init__(self, gaps: Sequence[range], values_a_draw: int, threads: int, crews: Sequence[Crew]) -> None:
        self._gaps, self._crews, self._size = gaps, crews, SMALLEST_CHUNK
        self._largest, self._most_under_way = largest_chunk(values_a_draw, threads), BYTES_UNDER_WAY / 8 / values_a_draw

    def note(self, draws: int, seconds: float) -> None:
        self._size = _rounded(min(self._largest, draws * CHUNK_SECONDS / max(seconds, 1e-9)))

    def __iter__(self) -> Iterator[range]:
        left = sum(map(len, self._gaps))
        for gap in self._gaps:
            while gap:
                slots = sum(crew.window * crew.batch for crew in self._crews)
                share = max(left / slots, self._size / CHUNKS_A_THREAD)
                size = _rounded(min(self._size, share, self._most_under_way / slots))
                chunk, gap = gap[:size], gap[size:]
                left -= len(chunk)
                yield chunk


def run_chunks(crews: Sequence[Crew], chunks: Iterator[range], use: Callable[[Any], None]) -> None:
    """Call `use` on this thread for each chunk's result, as they come."""
    pending: list[set[Future[list[Any]]]] = [set() for _ in crews]
    finished: SimpleQueue[Future[list[Any]]] = SimpleQueue()

    def feed() -> None:
        for crew, tasks in zip(crews, pending, strict=True):
            while len(tasks) < crew.window and (batch := list(islice(chunks, crew.batch))):
                tasks.add(future := crew.submit(batch))
                future.add_done_callback(finished.put)

    try:
        feed()
        while any(pending):
            idle, future = finished.empty(), finished.get()
            receive = next(crew.receive for crew, tasks in zip(crews, pending, strict=True) if future in tasks)
            for crew, tasks in zip(crews, pending, strict=True):
                tasks.discard(future)
                if crew.widest:  # grow while this thread waits for results, and shrink while they wait for it
                    crew.window = min(crew.widest, max(2, crew.window + (1 if idle else -1)))
            for result in future.result():
                use(receive(result))
            feed()
    finally:
        for future in set().union(*pending):
            future.cancel()


@contextmanager
def local_crew(solve: Callable[[range], Any], threads: int, cancel: Callable[[], None]) -> Iterator[Crew]:
    """Threads of this process. `cancel` must make the running calls of `solve` end."""
    with _pool(threads) as pool:
        try:
            yield Crew(lambda batch: pool.submit(lambda: list(map(solve, batch))), window_for(threads))
        except BaseException:  # Ctrl-C too
            cancel()
            raise


def solve_all(
    solve: Callable[[range], None], draws: int, values_a_draw: int, threads: int, cancel: Callable[[], None]
) -> None:
    """For results that stay in memory, which `solve` puts in their place."""
    size = min(largest_chunk(values_a_draw, threads), _rounded(draws / (CHUNKS_A_THREAD * threads)))
    chunks = (range(draws)[first : first + size] for first in range(0, draws, size))
    with local_crew(solve, threads, cancel) as crew:
        run_chunks([crew], chunks, lambda _: None)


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

    with local_crew(solve, threads, cancel) as crew:
        run_chunks([crew], (range(draws)[first : first + size] for first in range(0, draws, size)), use)
    return results


def interruptibly(build: Callable[..., T], *arguments: Any) -> T:
    """Compile on another thread, since Ctrl-C would not be heard inside LLVM."""
    with _pool(1) as pool:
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
