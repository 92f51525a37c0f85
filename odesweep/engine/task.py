"""What to record of a draw, with the R0, equilibria and cycles that it needs first."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from odesweep.engine.derived import Derived, start_on_cycle
from odesweep.engine.document import Place
from odesweep.engine.model import System
from odesweep.engine.outputs import Outputs
from odesweep.engine.problem import check_method, problem_for
from odesweep.engine.schema import Quantity
from odesweep.engine.seasons import Year
from odesweep.kernels.kernel import Kernel, Solved
from odesweep.kernels.launch import Floats, Stepping, Values


class Task:
    """`given` names the inputs that the user sets, and `fixed` has those that all draws share, with the span."""

    def __init__(
        self,
        system: System,
        entries: Mapping[str, Quantity],
        kept: Sequence[str],
        given: Collection[str],
        fixed: Mapping[str, float],
        stepping: Stepping,
        year: Year | None,
        on_cycle: bool,
        place: Place,
    ) -> None:
        self.problem = problem = problem_for(system, given)
        if on_cycle:
            start_on_cycle(problem)
        self.outputs = Outputs(entries, system, problem, fixed, place / "outputs")
        problem.kept, self.solves = [system.names[name] for name in kept], bool(self.outputs.solved or kept)
        if not self.solves:
            problem.initial, problem.rates, problem.compartments = {}, {}, 0
        self.derived = Derived(system, problem.roots(), given, fixed, year, place / "outputs")
        check_method(problem, stepping, place / "solver")
        self._stepping = stepping

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(self.problem, self._stepping)

    def solve(self, values: Values, draws: int, grid: Floats) -> Solved:
        derived, codes = self.derived.values(values, draws)
        solved = self.kernel.solve({**values, **derived}, draws, grid if self.problem.kept else grid[:0])
        fail(solved, codes)
        return solved


def fail(solved: Solved, codes: np.ndarray) -> None:
    """Give these statuses to the draws where they are not 0."""
    if len(failed := np.flatnonzero(codes)):
        solved.status[failed], solved.outputs[:, failed], solved.kept[:, failed] = codes[failed], np.nan, np.nan
