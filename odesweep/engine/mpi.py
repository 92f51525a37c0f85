"""The ranks of an MPI job as a team. Rank 0 writes the results, and solves draws like the rest."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from odesweep.engine.chunks import Crew
from odesweep.engine.parts import Piece
from odesweep.engine.recipe import Recipe
from odesweep.engine.resources import allowed_cores, share_of_node, thread_count
from odesweep.engine.workers import Team, worker_for
from odesweep.errors import InputError

# A rank is idle while its results travel and its next task comes, so a task has several chunks for each thread.
CHUNKS_A_TASK = 4
# Seconds for the launcher to pass on a message before an abort ends it.
LAST_WORDS = 0.2


class _Rank:
    """The draws travel beside `mpi4py.futures`, whose sender sleeps between polls and so moves large messages slowly.

    A task posts its data and returns the rest. The next task first waits for that data to go, at full speed.
    """

    def __init__(self, mpi: Any, threads: int) -> None:
        self.threads, self._mpi, self._sending = threads, mpi, list[Any]()
        # Rank 0 receives on one thread while the executor works on another, which not every MPI allows.
        allowed = mpi.COMM_WORLD.allreduce(mpi.Query_thread() == mpi.THREAD_MULTIPLE, mpi.LAND)
        self._channel = mpi.COMM_WORLD.Dup() if allowed else None

    def solve(self, recipe: Recipe, chunks: list[range]) -> list[Any]:
        self.finish_sending()
        with ThreadPoolExecutor(self.threads) as pool:
            pieces = list(pool.map(worker_for(recipe).solve, chunks))
        if self._channel is None:
            return pieces
        self._sending = [self._channel.Isend(piece.data, 0) for piece in pieces]
        return [(piece._replace(data=np.empty(0, np.uint8)), self._channel.rank, len(piece.data)) for piece in pieces]

    def finish_sending(self) -> None:
        self._mpi.Request.Waitall(self._sending)

    def receive(self, result: Any) -> Piece:
        if self._channel is None:
            return result
        piece, sender, size = result
        self._channel.Recv(data := np.empty(size, np.uint8), sender)
        return piece._replace(data=data)


_rank: _Rank


def _solve_on_rank(recipe: Recipe, chunks: list[range]) -> list[Any]:
    return _rank.solve(recipe, chunks)


def _library() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        remedy = "Install the extra: pip install 'odesweep[mpi]'. Load your site's MPI, or else pip install mpich."
        raise InputError(f"--executor mpi: MPI cannot be loaded ({str(error).splitlines()[0]}).\n{remedy}") from None
    return MPI


@contextmanager
def ranks(threads: int | None, report: Callable[[BaseException], None]) -> Iterator[Team | None]:
    """Gives the team on rank 0. The other ranks serve it until it leaves, and then get None."""
    global _rank
    mpi, requested = _library(), threads is not None and thread_count(threads)
    from mpi4py.futures import MPICommExecutor

    world, ending = mpi.COMM_WORLD, None
    threads = requested or share_of_node(world.Split_type(mpi.COMM_TYPE_SHARED).allgather(allowed_cores()))
    _rank, most = _Rank(mpi, threads), world.allreduce(threads, mpi.MAX)
    if world.size == 1:
        yield Team(threads)
        return

    def crew(recipe: Recipe) -> Crew:
        submit = partial(executor.submit, _solve_on_rank, recipe)
        return Crew(submit, 2 * (world.size - 1), CHUNKS_A_TASK * most, receive=_rank.receive)

    def abort(error: BaseException) -> None:
        """A rank that only exits would leave the others waiting for ever."""
        report(error)
        time.sleep(LAST_WORDS)
        world.Abort(1)

    try:
        manager: Any = MPICommExecutor(world)
        with manager as executor:
            try:
                yield Team(threads, remote=crew) if executor else None
            except InputError as error:  # no task is running, so the ranks can leave in order
                ending = error
            except BaseException as error:
                abort(error)
        _rank.finish_sending()
    except BaseException as error:
        abort(error)
    if ending:
        raise ending
