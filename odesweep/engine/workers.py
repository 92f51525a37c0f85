"""Turns chunks of a study's draws into packed pieces: on this process's threads, or on any executor."""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

import odesweep
from odesweep.engine.chunks import Crew, interruptibly, local_crew, window_for
from odesweep.engine.control import LEAST_COST, Steering
from odesweep.engine.layout import DIAGNOSTICS, Layout, dataset_name
from odesweep.engine.parts import Piece, checksum
from odesweep.engine.plan import Plan
from odesweep.engine.recipe import Recipe
from odesweep.kernels import cpu
from odesweep.kernels.kernel import Kernel
from odesweep.kernels.launch import Values, chosen
from odesweep.kernels.status import Status

# The most tasks to queue on an executor whose size is unknown.
WIDEST_WINDOW = 1024

_lock = threading.Lock()


@functools.cache
def maker() -> tuple[str, str]:
    """What the bits of a result depend on, besides the study."""
    versions = [f"{name} {version(name)}" for name in ("numba", "llvmlite", "numpy", "scipy")]
    return cpu.target()[0], ", ".join([f"odesweep {odesweep.__version__}", *versions])


class Worker:
    def __init__(self, plan: Plan) -> None:
        cancelled = plan.each_steered.optimizer.searcher.cancelled if plan.each_steered else None
        self.plan, self.layout, self.kernel = plan, Layout(plan), Kernel(plan.problem, plan.stepping, cancelled)

    def solve(self, chunk: range) -> Piece:
        plan, began = self.plan, time.perf_counter()
        sample = plan.sample(chunk)
        values: dict[str, Any] = {**plan.fixed, **sample}
        derived, codes = plan.derived.values(values, len(chunk))
        solved = self.kernel.solve(values | derived, len(chunk), plan.grid if plan.kept else plan.grid[:0])
        controlled: dict[str, Any] = {}
        if plan.each_steered:
            controlled, own = self._controlled(plan.each_steered, values, len(chunk))
            codes = np.where(codes, codes, own)
            controlled[f"outputs/{LEAST_COST}"][(codes != 0) | (solved.status != 0)] = np.nan
        if len(failed := np.flatnonzero(codes)):
            solved.status[failed], solved.outputs[:, failed], solved.kept[:, failed] = codes[failed], np.nan, np.nan
        with np.errstate(over="ignore"):
            kept = solved.kept.astype(plan.file.keep.precision, copy=False)
        if kept is not solved.kept:
            solved.status[(solved.status == Status.OK) & np.isinf(kept).any(axis=(0, 2))] = Status.UNDEFINED_OUTPUT
        groups = {
            "parameters": sample.items(),
            "outputs": zip(plan.file.outputs, solved.outputs, strict=True),
            "trajectories": zip(plan.kept, kept, strict=True),
            "diagnostics": ((name, getattr(solved, name)) for name in DIAGNOSTICS),
        }
        columns = {f"{group}/{dataset_name(name)}": rows for group, items in groups.items() for name, rows in items}
        columns |= controlled | {"draw": np.arange(chunk.start, chunk.stop), "status": solved.status}
        data = self.layout.pack(columns)
        return Piece(chunk, data, checksum(data.data), maker(), time.perf_counter() - began)

    def _controlled(self, steering: Steering, values: Values, draws: int) -> tuple[dict[str, Any], Any]:
        """The datasets of each draw's optimal controls, and the first status of a strategy that failed."""
        parts = []
        for first in range(0, draws, size := steering.draws_at_once):
            solution = steering.solve(chosen(values, slice(first, first + size)), min(size, draws - first))
            parts.append(part := {f"outputs/{LEAST_COST}": solution.measures["cost"].min(0)})
            part["status"] = solution.status[(solution.status != 0).argmax(0), np.arange(solution.status.shape[1])]
            u = steering.at(self.plan.grid, solution.u)
            for i, controls in enumerate(steering.strategies.values()):
                part |= {f"control/{i}/{key}": rows[i] for key, rows in solution.measures.items()}
                part[f"control/{i}/status"] = solution.status[i]
                part |= {f"control/{i}/schedule-{name}": u[:, steering.controls.index(name), i].T for name in controls}
        datasets = {path: np.concatenate([part[path] for part in parts]) for path in parts[0]}
        return datasets, datasets.pop("status")


@functools.lru_cache(4)
def _worker(recipe: Recipe) -> Worker:
    return Worker(recipe.plan())


def worker_for(recipe: Recipe) -> Worker:
    with _lock:
        return _worker(recipe)


def solve_elsewhere(recipe: Recipe, chunks: list[range]) -> list[Piece]:
    """The task for an executor. The study travels as text, so its workers need none of our files."""
    return list(map(worker_for(recipe).solve, chunks))


@dataclass(frozen=True)
class Team:
    """Who solves the draws: this process's threads, another crew, or both."""

    threads: int
    local: bool = True
    remote: Callable[[Recipe], Crew] | None = None

    @classmethod
    def on(cls, executor: Executor, threads: int) -> "Team":
        def crew(recipe: Recipe) -> Crew:
            return Crew(
                lambda batch: executor.submit(solve_elsewhere, recipe, batch), window_for(threads), widest=WIDEST_WINDOW
            )

        return cls(threads, False, crew)

    @contextmanager
    def crews(self, plan: Plan) -> Iterator[list[Crew]]:
        remote = [self.remote(Recipe.of(plan))] if self.remote else []
        if not self.local:
            yield remote
            return
        worker = interruptibly(Worker, plan)
        with local_crew(worker.solve, self.threads, worker.kernel.cancel) as crew:
            yield [crew, *remote]
