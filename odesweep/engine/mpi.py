"""The ranks of an MPI job as a team. Rank 0 writes the results, and solves draws like the rest."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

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

_threads = 1


def _solve_on_rank(recipe: Recipe, chunks: list[range]) -> list[Piece]:
    with ThreadPoolExecutor(_threads) as pool:
        return list(pool.map(worker_for(recipe).solve, chunks))


def _library() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        remedy = "Install the extra: pip install 'odesweep[mpi]'. Load your site's MPI, or else pip install mpich."
        raise InputError(f"--executor mpi: MPI cannot be loaded ({str(error).splitlines()[0]}).\n{remedy}") from None
    return MPI


def _keep_apart(neighbours: list[set[int]], rank: int) -> None:
    """Unbound ranks that fill their node take their own cores: a receiver spins, and must not do so on the sender's."""
    cores = sorted(neighbours[rank])
    fills = len(cores) == _threads * len(neighbours) and all(other == neighbours[rank] for other in neighbours)
    if fills and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores[rank * _threads : (rank + 1) * _threads])


@contextmanager
def ranks(threads: int | None, report: Callable[[BaseException], None]) -> Iterator[Team | None]:
    """Gives the team on rank 0. The other ranks serve it until it leaves, and then get None."""
    global _threads
    mpi, requested = _library(), threads is not None and thread_count(threads)
    from mpi4py.futures import MPICommExecutor

    world, ending = mpi.COMM_WORLD, None
    node = world.Split_type(mpi.COMM_TYPE_SHARED)
    neighbours = node.allgather(allowed_cores())
    _threads = requested or share_of_node(neighbours)
    most = world.allreduce(_threads, mpi.MAX)
    if world.size == 1:
        yield Team(_threads)
        return

    _keep_apart(neighbours, node.rank)
    if world.rank:
        # A large message moves only while its sender polls, which by default it does once a millisecond.
        os.environ.setdefault("MPI4PY_FUTURES_BACKOFF", "2e-5")

    def crew(recipe: Recipe) -> Crew:
        return Crew(partial(executor.submit, _solve_on_rank, recipe), 2 * (world.size - 1), CHUNKS_A_TASK * most)

    def abort(error: BaseException) -> None:
        """A rank that only exits would leave the others waiting for ever."""
        report(error)
        time.sleep(LAST_WORDS)
        world.Abort(1)

    try:
        manager: Any = MPICommExecutor(world, use_pkl5=True)  # arrays travel without being copied into a pickle
        with manager as executor:
            try:
                yield Team(_threads, remote=crew) if executor else None
            except InputError as error:  # no task is running, so the ranks can leave in order
                ending = error
            except BaseException as error:
                abort(error)
    except BaseException as error:
        abort(error)
    if ending:
        raise ending
