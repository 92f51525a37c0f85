"""The ranks of an MPI job as workers. Each writes its own draws, and rank 0 keeps the ledger too."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from odesweep.engine.machine.chunks import Workers
from odesweep.engine.machine.resources import allowed_cores, share_of_node, thread_count
from odesweep.engine.running.chunk_solver import Assignment, Target, chunk_solver_for
from odesweep.engine.storage.checkpoints import PackedChunk
from odesweep.errors import InputError

# A rank is idle while its results travel and its next batch comes, so a batch has several chunks for each thread.
CHUNKS_A_BATCH = 4
# Seconds for the launcher to pass on a message before an abort ends it.
LAST_WORDS = 0.2


class _Rank:
    """Without a shared disk the draws travel to rank 0. They go beside `mpi4py.futures`, whose sender sleeps between
    polls and so moves large messages slowly.

    A batch posts its data and returns the rest. The next batch first waits for that data to go, at full speed.
    """

    def __init__(self, mpi: Any, threads: int) -> None:
        self.threads, self._mpi, self._sending = threads, mpi, list[Any]()
        # Rank 0 receives on one thread while the executor works on another, which not every MPI allows.
        allowed = mpi.COMM_WORLD.allreduce(mpi.Query_thread() == mpi.THREAD_MULTIPLE, mpi.LAND)
        self._channel = mpi.COMM_WORLD.Dup() if allowed else None

    def solve(self, assignment: Assignment, target: Target, chunks: list[range]) -> list[Any]:
        self.finish_sending()
        with ThreadPoolExecutor(self.threads) as pool:
            solved = list(pool.map(partial(chunk_solver_for(assignment).solve_into, target), chunks))
        if self._channel is None or all(packed.written_on for packed in solved):
            return solved
        self._sending = [self._channel.Isend(packed.data, 0) for packed in solved]
        return [
            (packed._replace(data=np.empty(0, np.uint8)), self._channel.rank, len(packed.data)) for packed in solved
        ]

    def finish_sending(self) -> None:
        self._mpi.Request.Waitall(self._sending)

    def receive(self, result: Any) -> PackedChunk:
        if isinstance(result, PackedChunk):
            return result
        assert self._channel
        packed, sender, size = result
        self._channel.Recv(data := np.empty(size, np.uint8), sender)
        return packed._replace(data=data)


_rank: _Rank


def _solve_on_rank(job: tuple[Assignment, Target], chunks: list[range]) -> list[Any]:
    return _rank.solve(*job, chunks)


def _library() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        remedy = "Install it with: pip install mpi4py. Then load your site's MPI, or else pip install mpich."
        raise InputError(f"--executor mpi: MPI cannot be loaded ({str(error).splitlines()[0]}).\n{remedy}") from None
    return MPI


@contextmanager
def ranks(threads: int | None, report: Callable[[BaseException], None]) -> Iterator[Workers | None]:
    """Gives the workers on rank 0. The other ranks serve it until it leaves, and then get None."""
    global _rank
    mpi, requested = _library(), threads is not None and thread_count(threads)
    from mpi4py.futures import MPICommExecutor

    world, ending = mpi.COMM_WORLD, None
    threads = requested or share_of_node(world.Split_type(mpi.COMM_TYPE_SHARED).allgather(allowed_cores()))
    _rank, most = _Rank(mpi, threads), world.allreduce(threads, mpi.MAX)
    if world.size == 1:
        yield Workers(threads)
        return

    def abort(error: BaseException) -> None:
        """A rank that only exits would leave the others waiting for ever."""
        report(error)
        time.sleep(LAST_WORDS)
        world.Abort(1)

    try:
        manager: Any = MPICommExecutor(world)
        with manager as executor:
            try:
                away = 2 * (world.size - 1), CHUNKS_A_BATCH * most, 0, _rank.receive
                yield executor and Workers(
                    threads, True, partial(executor.submit, _solve_on_rank), *away, call=executor.submit
                )
            except InputError as error:  # no batch is running, so the ranks can leave in order
                ending = error
            except BaseException as error:
                abort(error)
        _rank.finish_sending()
    except BaseException as error:
        abort(error)
    if ending:
        raise ending
