"""Checks a model or a study without compiling it, and says what it holds."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from odesweep.engine.compute.diagnostics import check_start
from odesweep.engine.compute.solver_settings import describe
from odesweep.engine.machine.resources import size_text
from odesweep.engine.model.files import locate, model_in, read_file
from odesweep.engine.model.inputs import series_text
from odesweep.engine.model.model import Model
from odesweep.engine.model.system import START, System
from odesweep.engine.reading.dimensions import condensed, stem
from odesweep.engine.reading.document import Place
from odesweep.engine.storage.file_layout import FileLayout
from odesweep.engine.study.plan import Plan
from odesweep.errors import listing
from odesweep.kernels.symbolic import graph
from odesweep.studies.commands.loading import analysis_module, load_study, only_chapters, wanted_analyses


def check(reference: str) -> tuple[list[str], list[str]]:
    """Lines that describe the file, and warnings. Raises if it is not sound."""
    path = locate(reference, ("studies", "models"), Path(), Place("check"))
    sections, place = ({"model": None}, Place("")) if path.suffix == ".h5" else read_file(path)
    if sections.keys() & {"model", "vary", "design", "outputs", "chapters"} and "equations" not in sections:
        plan = load_study(path)
        return [f"{reference} is a valid study.", *_study_lines(plan), *_model_lines(plan.model)], plan.warnings
    model = model_in(path, sections, place)
    # A model does not know its start, and one with 1 / t is sound if it starts later.
    check_start(model.system, (), {**model.system.defaults, START.name: np.array([0.0, 1.5, 2000.5])})
    return [f"{reference} is a valid model.", *_model_lines(model)], model.system.doubts + _unused(model.system)


def _model_lines(model: Model) -> list[str]:
    system, file = model.system, model.system.file
    groups: dict[str, Collection[str]] = {
        "dimensions": [f"{name} ({listing(labels, 4)})" for name, labels in model.dimensions.items()],
        "states": condensed(system.states),
        "parameters": condensed(system.parameters),
        "controls": condensed(system.controls),
        "inputs": [f"{name} ({series_text(series)})" for name, series in system.series.items()],
    }
    groups["events"] = file.events
    groups["assumed"] = [name for name in system.homes if system.entries[name].source == "assumed"]
    lines = [f"  model: {file.name}" + (f" ({file.about})" if file.about else "")]
    lines += [f"  time 0: {file.origin}"] * bool(file.origin)
    return lines + [f"  {key}: {listing(names, 40)}" for key, names in groups.items() if names]


def _study_lines(plan: Plan) -> list[str]:
    stepping, size = plan.stepping, size_text(plan.draws * FileLayout(plan).bytes_a_draw)
    lines = {
        "design": f"{plan.file.design_text}, about {size} on disk",
        **{f"vary {name}": str(plan.varied.get(name, "each element separately")) for name in condensed(plan.varied)},
        **{f"tune {key}": str(target) for key, target in (plan.file.tune or {}).items()},
        "start": plan.file.time.start_text() if plan.file.time else "",
        "time": f"{stepping.start:g} to {stepping.end:g}, by {describe(stepping)}" if plan.file.time else "",
        "outputs": listing(condensed(plan.output_names), 40),
        "kept": f"{listing(condensed(plan.kept), 40)} at {len(plan.grid):,} times" if plan.kept else "",
        "scenarios": f"{listing(plan.scenarios)}, each of which runs every draw again" * bool(plan.scenarios),
        "analyses": listing(wanted_analyses(plan.file)) or "none",
    }
    lines = {} if only_chapters(plan.file) else lines
    for name, settings in wanted_analyses(plan.file).items():
        if describe_section := getattr(analysis_module(name, "settings"), "describe", None):
            lines[name] = describe_section(settings)
    return [f"  {key}: {value}" for key, value in lines.items() if value]


def _unused(system: System) -> list[str]:
    definitions = [system.names[name] for name in system.definitions]
    used = set(graph.walk([*system.formulas(), *system.initial(()).values(), *definitions]))
    inputs = [*system.parameters, *system.controls, *system.series]
    needed = {stem(name) for name in inputs if system.names[name] in used}
    idle = [name for name in dict.fromkeys(map(stem, inputs)) if name not in needed]
    return [f"No formula uses {listing(idle)}."] if idle else []
