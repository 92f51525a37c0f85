"""Turns chunks of a study's draws into packed pieces: on this process's threads, or on any executor."""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, replace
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
from odesweep.engine.task import Task, fail
from odesweep.kernels import cpu
from odesweep.kernels.kernel import Solved
from odesweep.kernels.launch import Values, chosen
from odesweep.kernels.status import Status

# The most tasks to queue on an executor whose size is unknown.
WIDEST_WINDOW = 1024

_lock = threading.Lock()


@functools.cache
def maker() -> tuple[str, str]:
    """What the bits of a result depend on, besides the study."""
    versions = [f"{name} {version(name)}" for name in ("numba", "llvmlite", "numpy", "scipy", "SALib")]
    return cpu.target()[0], ", ".join([f"odesweep {odesweep.__version__}", *versions])


class Worker:
    def __init__(self, plan: Plan) -> None:
        """Compiles and samples all that the threads will share."""
        self.plan, self.layout = plan, Layout(plan)
        self._kernels = [plan.task.kernel, *(task.kernel for _, task in plan.scenarios.values())]
        self._ready = plan.sampler.whole, plan.each_steered and plan.each_steered.optimizer

    def cancel(self) -> None:
        for kernel in self._kernels:
            kernel.cancel()
        if self.plan.each_steered:
            self.plan.each_steered.cancelled.fill(1)

    def solve(self, chunk: range) -> Piece:
        plan, began, draws = self.plan, time.perf_counter(), len(chunk)
        sample = plan.sampler.sample(chunk)
        values, datasets = dict[str, Any](plan.fixed, **sample), dict[str, Any]()
        solved = self._solved(plan.task, values, draws)
        # A comparison needs both its sides, so a draw fails with any of its scenarios or strategies.
        for i, (scenario, task) in enumerate(plan.scenarios.values()):
            other = self._solved(task, scenario.applied(values), draws)
            datasets |= self._results(other, f"scenarios/{i}/")
            fail(solved, np.where(solved.status, 0, other.status))
            solved.negative[:] = np.where(solved.negative < 0, other.negative, solved.negative)
        if plan.each_steered:
            controlled, codes = self._controlled(plan.each_steered, values, draws)
            fail(solved, np.where(solved.status, 0, codes))
            controlled[f"outputs/{LEAST_COST}"][solved.status != 0] = np.nan
            datasets |= controlled
        datasets |= {f"parameters/{dataset_name(name)}": column for name, column in sample.items()}
        datasets |= {f"diagnostics/{name}": getattr(solved, name) for name in DIAGNOSTICS}
        data = self.layout.pack(datasets | self._results(solved, "") | {"draw": np.arange(chunk.start, chunk.stop)})
        return Piece(chunk, data, checksum(data.data), maker(), time.perf_counter() - began)

    def _solved(self, task: Task, values: Values, draws: int) -> Solved:
        solved = task.solve(values, draws, self.plan.grid)
        if self.plan.file.keep.precision == "float64":
            return solved
        with np.errstate(over="ignore"):
            kept: Any = solved.kept.astype(np.float32)
        solved.status[(solved.status == Status.OK) & np.isinf(kept).any(axis=(0, 2))] = Status.UNDEFINED_OUTPUT
        return replace(solved, kept=kept)

    def _results(self, solved: Solved, prefix: str) -> dict[str, Any]:
        groups = {
            "outputs": zip(self.plan.file.outputs, solved.outputs, strict=True),
            "trajectories": zip(self.plan.kept, solved.kept, strict=True),
        }
        paths = {
            f"{prefix}{group}/{dataset_name(name)}": rows for group, items in groups.items() for name, rows in items
        }
        return paths | {f"{prefix}status": solved.status}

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
        with local_crew(worker.solve, self.threads, worker.cancel) as crew:
            yield [crew, *remote]
