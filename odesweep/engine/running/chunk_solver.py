"""Turns chunks of a study's draws into packed pieces: on this process's threads, or on any executor."""

import functools
import io
import platform
import threading
import time
from concurrent.futures import Executor
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import odesweep
from odesweep.engine.compute.control import LEAST_COST, ControlProblem
from odesweep.engine.compute.draw_solver import fail
from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.machine.chunks import Workers, window_for
from odesweep.engine.machine.safe_writes import writing
from odesweep.engine.storage.checkpoints import InTurn, PackedChunk, Places, checksum, write_packed
from odesweep.engine.storage.datasets import DIAGNOSTICS, dataset_name, stored_parameters
from odesweep.engine.storage.file_layout import FileLayout
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan
from odesweep.kernels.arrays import Values, chosen
from odesweep.kernels.jit import cpu
from odesweep.kernels.solve.method_router import Solved
from odesweep.kernels.status import Status

# The most batches to queue on an executor whose size is unknown.
WIDEST_WINDOW = 1024

_lock = threading.Lock()


@functools.cache
def maker() -> tuple[str, str]:
    """What the bits of a result depend on, besides the study."""
    versions = [f"{name} {version(name)}" for name in ("numba", "llvmlite", "numpy", "scipy", "SALib")]
    return cpu.target()[0], ", ".join([f"odesweep {odesweep.__version__}", *versions])


class Target(NamedTuple):
    """The file that the draws are saved in, and their places there unless it is the ensemble file."""

    path: str
    places: InTurn | None


class ChunkSolver:
    def __init__(self, plan: Plan) -> None:
        """Compiles and samples all that the threads will share."""
        self.plan, self.layout = plan, FileLayout(plan)
        self._parameters = stored_parameters(plan)
        plan.solver.compile()
        plan.sampler.sample(range(1))
        self._ready = plan.control_of_each and plan.control_of_each.optimizer

    def cancel(self) -> None:
        self.plan.solver.cancel()
        if self.plan.control_of_each:
            self.plan.control_of_each.cancelled.fill(1)

    def solve(self, chunk: range) -> PackedChunk:
        plan, began, draws = self.plan, time.perf_counter(), len(chunk)
        values, results = plan.solver.solve({**plan.fixed, **plan.sampler.sample(chunk)}, draws, plan.grid)
        solved, datasets = self._as_stored(results[BASELINE]), dict[str, Any]()
        # A comparison needs both its sides, so a draw fails with any of its scenarios or strategies.
        for i, name in enumerate(plan.scenarios):
            other = self._as_stored(results[name])
            datasets |= self._results(name, other, f"scenarios/{i}/")
            its_own = (solved.status == 0) & ((solved.negative < 0) | (other.status != 0))
            fail(solved, np.where(solved.status, 0, other.status))
            solved.negative[its_own] = other.negative[its_own]
        if plan.control_of_each:
            starts, unstarted = plan.setting.whole.values(values, draws)
            controlled, codes = self._controlled(plan.control_of_each, {**values, **starts}, draws)
            fail(solved, np.where(solved.status, 0, np.where(unstarted, unstarted, codes)))
            controlled[f"outputs/{LEAST_COST}"][solved.status != 0] = np.nan
            datasets |= controlled
        datasets |= {f"parameters/{dataset_name(name)}": values[name] for name in self._parameters}
        datasets |= {f"diagnostics/{name}": getattr(solved, name) for name in DIAGNOSTICS}
        data = self.layout.pack(
            datasets | self._results(BASELINE, solved, "") | {"draw": np.arange(chunk.start, chunk.stop)}
        )
        return PackedChunk(chunk, data, checksum(data.data), maker(), time.perf_counter() - began)

    def solve_into(self, target: Target, chunk: range) -> PackedChunk:
        """Also puts the chunk in its places, if this process can see the file. The run itself keeps the ledger."""
        packed = self.solve(chunk)
        try:
            file = io.FileIO(target.path, "r+")
        except (FileNotFoundError, PermissionError):
            return packed
        with writing(Path(target.path)), file:
            write_packed(file, packed, (target.places or self._places)(chunk))
        return packed._replace(data=packed.status.copy(), written_on=platform.node() or "unnamed")

    @functools.cached_property
    def _places(self) -> Places:
        return self.layout.sketch()[1]

    def _as_stored(self, solved: Solved) -> Solved:
        if self.plan.file.keep.precision == "float64":
            return solved
        with np.errstate(over="ignore"):
            kept: Any = solved.kept.astype(np.float32)
        solved.status[(solved.status == Status.OK) & np.isinf(kept).any(axis=(0, 2))] = Status.UNDEFINED_OUTPUT
        return replace(solved, kept=kept)

    def _results(self, scenario: str, solved: Solved, prefix: str) -> dict[str, Any]:
        groups = {
            "outputs": zip(self.plan.solver.solvers[scenario].names, solved.outputs, strict=True),
            "trajectories": zip(self.plan.kept, solved.kept, strict=True),
        }
        paths = {
            f"{prefix}{group}/{dataset_name(name)}": rows for group, items in groups.items() for name, rows in items
        }
        return paths | {f"{prefix}status": solved.status}

    def _controlled(self, control: ControlProblem, values: Values, draws: int) -> tuple[dict[str, Any], Any]:
        """The datasets of each draw's optimal controls, and the first status of a strategy that failed."""
        parts = []
        for first in range(0, draws, size := control.draws_at_once):
            solution = control.solve(chosen(values, slice(first, first + size)), min(size, draws - first))
            parts.append(part := {f"outputs/{LEAST_COST}": solution.measures["cost"].min(0)})
            part["status"] = solution.status[(solution.status != 0).argmax(0), np.arange(solution.status.shape[1])]
            u = control.at(self.plan.grid, solution.u)
            for i, controls in enumerate(control.strategies.values()):
                part |= {f"control/{i}/{key}": rows[i] for key, rows in solution.measures.items()}
                part[f"control/{i}/status"] = solution.status[i]
                part |= {
                    f"control/{i}/schedule-{dataset_name(name)}": u[:, control.controls.index(name), i].T
                    for name in controls
                }
        datasets = {path: np.concatenate([part[path] for part in parts]) for path in parts[0]}
        return datasets, datasets.pop("status")


class Assignment(NamedTuple):
    """All that another process needs. The study travels as text, so it needs none of our files."""

    study_text: StudyText
    posterior: tuple[tuple[str, bytes], ...] = ()  # the draws of each name that it informs

    def plan(self) -> Plan:
        plan = self.study_text.plan()
        if self.posterior:
            plan.sampler.whole = {name: np.frombuffer(data, "<f8").copy() for name, data in self.posterior}
        return plan


_remembered = functools.lru_cache(4)(lambda assignment: ChunkSolver(assignment.plan()))


def chunk_solver_for(assignment: Assignment) -> ChunkSolver:
    with _lock:
        return _remembered(assignment)


def solve_elsewhere(job: tuple[Assignment, Target], chunks: list[range]) -> list[PackedChunk]:
    """What an executor runs."""
    return list(map(chunk_solver_for(job[0]).solve, chunks))


def workers_on(executor: Executor, threads: int) -> Workers:
    submit: Any = executor.submit
    return Workers(
        threads, False, functools.partial(submit, solve_elsewhere), window_for(threads), 1, WIDEST_WINDOW, call=submit
    )
