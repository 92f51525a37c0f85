"""Takes over a finished ensemble's draws, for a study that only adds draws, or outputs that need no solving."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from odesweep.engine.compute.diagnostics import reason
from odesweep.engine.compute.draw_solver import DrawSolver, ProblemSolver
from odesweep.engine.compute.sources import Chain, inputs_of
from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.machine.chunks import largest_chunk
from odesweep.engine.reading.dimensions import condensed, stem
from odesweep.engine.reading.document import parse_document
from odesweep.engine.storage.checkpoints import PackedChunk, checksum
from odesweep.engine.storage.datasets import dataset_name
from odesweep.engine.storage.file_layout import FileLayout
from odesweep.engine.storage.reader import Ensemble, dataset_of, stored_text
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan
from odesweep.errors import InputError, listing
from odesweep.kernels.arrays import Floats
from odesweep.kernels.status import Status
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.problem import Problem

_NO_GRID = np.empty(0)


class Inheritance:
    """Of the first `draws` of the ensemble at `path`."""

    def __init__(self, plan: Plan, ensemble: Ensemble, formulas: Mapping[str, ProblemSolver]) -> None:
        self._plan, self._formulas = plan, formulas
        self.path: Path = ensemble.path
        self.draws, self.posterior = ensemble.draws, ensemble.attrs.get("posterior")
        versions = json.loads(ensemble.attrs["versions"])
        numerical = (
            f"{name} {x}"
            for name, each in versions.items()
            for x in each.split(" and ")
            if name not in ("h5py", "hdf5", "python")
        )
        self._maker = ensemble.attrs["cpu"], ", ".join(numerical)
        self._added = [name for name in plan.outputs if name not in ensemble.outputs]

    @classmethod
    def of(cls, plan: Plan, study_text: StudyText, ensemble: Ensemble) -> "Inheritance | None":
        """None unless the draws that the two have in common would be solved alike."""
        stored = stored_text(ensemble)
        old, new = (parse_document(each.study, str(ensemble.path))[0] for each in (stored, study_text))
        earlier = [*old["design"].get("grown_from", ()), ensemble.draws]
        if new["design"].get("grown_from", [])[: len(earlier)] == earlier:
            sizes = "draws", "samples", "grown_from"
            new["design"] = {x: y for x, y in new["design"].items() if x not in sizes}
            new["design"] |= {x: y for x, y in old["design"].items() if x in sizes}
        known = set(map(stem, old.get("outputs", ())))
        new["outputs"] = {key: entry for key, entry in new["outputs"].items() if stem(key) in known}
        if study_text._replace(study=tomli_w.dumps(new)).changes(stored, ensemble.path):
            return None
        formulas = {
            name: _formulas(plan, solver, set(ensemble.outputs)) for name, solver in plan.solver.solvers.items()
        }
        if any(node.stateful for each in formulas.values() for node in each.problem.outputs):
            return None
        return cls(plan, ensemble, formulas)

    def chunks(self, ensemble: Ensemble, layout: FileLayout, draws: range) -> Iterator[PackedChunk]:
        size = largest_chunk(layout.values_a_draw, 1)
        added = {f"outputs/{dataset_name(name)}" for name in self._added}
        for chunk in (draws[first : first + size] for first in range(0, len(draws), size)):
            datasets = {
                each.path: dataset_of(ensemble, each.dataset)[(slice(chunk.start, chunk.stop), ..., *each.position)]
                for each in layout.columns + layout.tables
                if "/".join(each.path.split("/")[-2:]) not in added
            }
            if self._added:
                self._add_outputs(ensemble, datasets, chunk)
            data = layout.pack(datasets)
            yield PackedChunk(chunk, data, checksum(data.data), self._maker)

    def _add_outputs(self, ensemble: Ensemble, datasets: dict[str, Any], chunk: range) -> None:
        """As in solving, the scenarios come first."""
        plan, draws, compared = self._plan, len(chunk), dict[str, Floats]()
        values = {**plan.fixed, **{name: each[chunk.start : chunk.stop] for name, each in ensemble.parameters.items()}}
        changes = inputs_of(node for each in plan.scenarios.values() for node in each.changes.values())
        values |= Chain(plan.setting.setup.sources, changes).values(values, draws)[0]
        prefixes = {**{name: f"scenarios/{i}/" for i, name in enumerate(plan.scenarios)}, BASELINE: ""}
        for scenario, prefix in prefixes.items():
            names, status = plan.solver.solvers[scenario].names, datasets[f"{prefix}status"]
            own = values | compared if scenario == BASELINE else dict(plan.scenarios[scenario].applied(values))
            own |= {
                _stored(x).name: datasets[f"{prefix}outputs/{dataset_name(x)}"] for x in names if x not in self._added
            }
            solved = self._formulas[scenario].solve(own, draws, _NO_GRID)
            solved.outputs[:, ~np.isin(status, (Status.OK, Status.UNDEFINED_OUTPUT))] = np.nan
            rows = dict(zip(names, solved.outputs, strict=False))
            if len(lost := np.flatnonzero((datasets["status"] == Status.OK) & (solved.status != Status.OK))):
                raise self._refusal(scenario, chunk[lost[0]], solved.status[lost[0]])
            status[:] = np.where(status, status, solved.status)
            datasets |= {f"{prefix}outputs/{dataset_name(x)}": row for x, row in rows.items() if x in self._added}
            read = plan.draw_solver.outputs.from_scenarios.items()
            compared |= {leaf.name: solved.outputs[len(names) + i] for leaf, (of, i) in read if of == scenario}

    def _refusal(self, scenario: str, draw: int, code: int) -> InputError:
        """A draw that fails leaves every analysis, and that could not be undone without solving it again."""
        where = f" in scenario {scenario}" * (scenario != BASELINE)
        return (self._plan.place / "outputs").error(
            f"adding {listing(condensed(self._added))} would make draw {draw:,} fail{where}, and perhaps others, so "
            "the ensemble stays as it is",
            f"It would have status {code}: {reason(code)} To accept that, use --overwrite.",
        )


def _stored(name: str) -> graph.Node:
    return graph.parameter(f"the stored {name}")


def _formulas(plan: Plan, solver: DrawSolver, stored: set[str]) -> ProblemSolver:
    """The solver's outputs in terms of those that are stored. One that is still stateful needs solving."""
    problem = solver.problem
    known = {node: _stored(name) for name, node in zip(solver.names, problem.outputs, strict=False) if name in stored}
    # What only a stored comparison reads is not needed again.
    needed = inputs_of(x for name, x in plan.draw_solver.outputs.names.items() if name not in stored)
    wanted = {i for leaf, (_, i) in plan.draw_solver.outputs.from_scenarios.items() if leaf in needed}
    nodes = [
        x if i < len(solver.names) or i - len(solver.names) in wanted else graph.ZERO
        for i, x in enumerate(problem.outputs)
    ]
    endless = [
        known[x] for x, flag in zip(problem.outputs, problem.may_be_infinite(), strict=True) if flag and x in known
    ]
    own = Problem({}, {}, graph.substitute(nodes, known), endless=(*endless, *problem.endless))
    return ProblemSolver(replace(solver.setup, sources=()), own, plan.place / "outputs")
