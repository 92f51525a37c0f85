"""The [select] section of a study file, and the draws that it keeps."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from odesweep.engine.columns.column import BLOCK, bounded_memory
from odesweep.engine.compute.sources import inputs_of
from odesweep.engine.model.system import START
from odesweep.engine.reading.dimensions import Names, stem
from odesweep.engine.reading.formulas import parse, words
from odesweep.engine.reading.schema import Section, Text
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node
from odesweep.studies.reporting.subject import Subject

_JOINS = {"mul", "min", "max", "add"}


class Settings(Section):
    where: Annotated[list[Text], BeforeValidator(lambda x: [x] if isinstance(x, str) else x), Field(min_length=1)]


def _output(name: str) -> Node:
    return graph.parameter(f"the output {name}")


def conditions(plan: Plan, settings: Settings) -> list[Node]:
    """Of the inputs and the stored outputs. A state that is varied stands for its initial value."""
    system, place, outputs = plan.model.system, plan.place / "select" / "where", plan.draw_solver.outputs.names
    hidden = set(map(stem, plan.output_names))
    arrays = {name: each for name, each in system.names.arrays.items() if name not in hidden} | outputs.arrays
    names = Names(
        {x: node for x, node in system.names.items() if stem(x) not in hidden}, system.names.dimensions, arrays
    )
    names.update({name: graph.parameter(name) for name in (*plan.varied, *plan.tuned) if stem(name) not in hidden})
    names.update({name: _output(name) for name in plan.output_names})
    for text in (text for text in settings.where if not names.has("R0") and any(x.text == "R0" for x in words(text))):
        raise place.error("R0 is not among the outputs", 'Add R0 = "R0" to [outputs]. That solves nothing again.', text)
    nodes = [parse(text, names, place) for text in settings.where]
    for text, node in zip(settings.where, nodes, strict=True):
        if not node.static or START in inputs_of([node]):
            remedy = 'Name it in [outputs] first, as in top = "peak(I)", and select on that.'
            raise place.error("this changes with time", remedy, text)
        tests = set(graph.find([node], graph.COMPARISONS))
        if any(part.op not in _JOINS for part in graph.walk([node], tests)):
            raise place.error("this is not a condition", 'Compare, as in "0.1 < prevalence < 0.4".', text)
    return nodes


def holding(subject: Subject, settings: Settings) -> list[NDArray[np.bool_]]:
    """For each condition, the draws in which it holds."""
    nodes, ensemble = conditions(subject.plan, settings), subject.ensemble
    stored: dict[Node, Any] = graph.point(ensemble.parameters) | {_output(x): y for x, y in ensemble.outputs.items()}
    masks, read = np.empty((len(nodes), ensemble.draws), bool), inputs_of(nodes) & stored.keys()
    for part in (slice(first, first + BLOCK) for first in range(0, ensemble.draws, BLOCK)):
        point = graph.point(subject.plan.fixed) | {leaf: stored[leaf][part] for leaf in read}
        for mask, values in zip(masks, graph.evaluate(nodes, point), strict=True):
            mask[part] = values > 0
    return list(masks)


def selected(subject: Subject, settings: Settings) -> NDArray[np.bool_]:
    return np.asarray(np.all(holding(subject, settings), 0))


def check(plan: Plan, settings: Settings) -> None:
    conditions(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    return bounded_memory(file.design.draws, 100)
