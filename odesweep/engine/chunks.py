"""Solves draws in chunks on a pool of threads, holding only a few chunks at a time."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from odesweep.kernels.kernel import Kernel
from odesweep.kernels.launch import Stepping
from odesweep.kernels.problem import Problem

# For the results of all chunks in flight together.
BYTES_IN_FLIGHT = 2**26
# Large enough that Python's share is nothing, small enough to stay in the cache and to show progress.
LARGEST_CHUNK, SMALLEST_CHUNK = 2**14, 16
CHUNKS_A_THREAD = 8

T = TypeVar("T")


def chunk_size(draws: int, values_a_draw: int, threads: int) -> int:
    fits = BYTES_IN_FLIGHT // (8 * values_a_draw * _window(threads))
    size = min(LARGEST_CHUNK, fits, draws // (CHUNKS_A_THREAD * threads))
    return min(draws, max(SMALLEST_CHUNK, size - size % SMALLEST_CHUNK))


def _window(threads: int) -> int:
    return 2 * threads + 1


def run_chunks(
    kernel: Kernel,
    solve: Callable[[range], T],
    draws: int,
    size: int,
    threads: int,
    use: Callable[[range, T], None],
) -> None:
    """Call `solve` for each chunk on the pool, and `use` on this thread, in order."""
    pending: deque[tuple[range, Future[T]]] = deque()

    def use_oldest() -> None:
        chunk, future = pending.popleft()
        use(chunk, future.result())

    with _pool(threads) as pool:
        try:
            for first in range(0, draws, size):
                chunk = range(first, min(first + size, draws))
                pending.append((chunk, pool.submit(solve, chunk)))
                if len(pending) >= _window(threads):
                    use_oldest()
            while pending:
                use_oldest()
        except BaseException:  # Ctrl-C too
            kernel.cancel()
            raise


def compile_kernel(problem: Problem, stepping: Stepping) -> Kernel:
    """On another thread, since Ctrl-C would not be heard inside LLVM."""
    with _pool(1) as pool:
        return pool.submit(Kernel, problem, stepping).result()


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
