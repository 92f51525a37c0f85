"""Reads a study: the sections that shape its ensemble, and one section for each analysis."""

import os
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import create_model

from odesweep.engine.columns.column import bounded_memory
from odesweep.engine.design import by_element
from odesweep.engine.design.design import Design, sized
from odesweep.engine.design.salib_problem import is_problem, translated
from odesweep.engine.design.user_draws import with_values
from odesweep.engine.machine.resources import available_memory, size_text
from odesweep.engine.model.files import as_model, locate, read_file
from odesweep.engine.model.schedule import scheduled
from odesweep.engine.model.system import System
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import validate
from odesweep.engine.reading.text import read_text
from odesweep.engine.storage.file_layout import FILE_NAME
from odesweep.engine.storage.reader import Ensemble, open_ensemble, stored_text
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import InputError, listing
from odesweep.studies.commands.study_parameters import UNUSED, with_study_parameters
from odesweep.studies.reporting.directory import Directory
from odesweep.studies.reporting.drawing.settings import Settings as FigureSettings
from odesweep.studies.reporting.drawing.settings import check_label, read_style, unknown_names

# Each is a package, with its section's schema, `check` and `memory` in `settings`, and `analyse` in `analysis`.
ABOUT_THE_DRAWS = "posterior", "tune", "select"
ANALYSES = (
    *ABOUT_THE_DRAWS,
    "r0",
    "equilibria",
    "threshold",
    "cycle",
    "map",
    "campaign",
    "control",
    "fit",
    "scenarios",
    "sweep",
    "bands",
    "sensitivity",
    "dgsm",
    "prcc",
    "pawn",
    "sobol",
    "morris",
    "fast",
    "chapters",
)
# For each draw in memory: a few columns at a time, and their sorted copies.
OVERVIEW_BYTES = 50

Reference = str | os.PathLike[str] | Mapping[str, Any]


def analysis_module(name: str, part: str) -> ModuleType:
    # Chapters run whole studies, so they stand among the commands.
    return import_module(f"odesweep.studies.{'commands' if name == 'chapters' else 'analyses'}.{name}.{part}")


@cache
def _schema() -> type[StudyFile]:
    own = [name for name in ANALYSES if name not in StudyFile.model_fields] + ["accuracy"]
    sections: dict[str, Any] = {name: (analysis_module(name, "settings").Settings | None, None) for name in own}
    sections["figures"] = FigureSettings | None, None
    return create_model("Study", __base__=StudyFile, **sections)


def wanted_analyses(file: StudyFile) -> dict[str, Any]:
    """The settings of each analysis that the study asks for."""
    return {name: settings for name in ANALYSES if (settings := getattr(file, name)) is not None}


def only_chapters(file: StudyFile) -> bool:
    return list(wanted_analyses(file)) == ["chapters"] and not (file.outputs or file.keep.trajectories)


def refuse_only_chapters(file: StudyFile, place: Place, what: str) -> None:
    if only_chapters(file):
        remedy = "Use it on a chapter's own study, with the directory chapter-NAME inside this one's."
        raise (place / "chapters").error(f"this study has no draws of its own for {what}", remedy)


def load_study(reference: Reference, draws: int | None = None) -> Plan:
    """From a catalog name, a study file, a stored ensemble to repeat, or the sections as a mapping."""
    if isinstance(reference, Mapping):
        return plan_study(dict(reference), Place("the study"), Path(), draws)
    path = locate(reference, ("studies", "models"), Path(), Place("the study"))
    if path.suffix == ".h5" or (path / FILE_NAME).exists():
        with open_ensemble(path) as ensemble:
            return plan_study(*latest_text(ensemble).sections(ensemble.path), Path(), draws)
    sections, place = read_file(path)
    return plan_study({"name": path.stem} | sections, place, path.parent, draws)


def latest_text(ensemble: Ensemble) -> StudyText:
    """Its study, with the analyses of the last run in its directory."""
    stored, path = stored_text(ensemble), Directory(ensemble.path.parent).later_study
    if not path.exists():
        return stored
    later = stored._replace(study=read_text(path))
    return stored if stored.changes(later, path) else later


def plan_study(sections: dict[str, Any], place: Place, folder: Path, draws: int | None = None) -> Plan:
    if "equations" in sections and "model" not in sections:
        remedy = "Run a study that names it. `odesweep new NAME` writes one to start from."
        raise place.error("this is a model, where a study is needed", remedy)
    file = validate(_schema(), _completed(sections, folder, place), place)
    model, notes = as_model(file.model, place / "model", folder), list[str]()
    model = with_study_parameters(model, file)
    if file.schedule is not None:
        model = scheduled(model, file.schedule, folder, place / "schedule")
    try:
        file = _by_element(file, model.system, folder, place)
    except InputError as error:
        if (file.tune or file.posterior) and "the model has no parameter" in str(error):
            raise InputError(f"{error}\n{UNUSED}") from None
        raise
    design = file.design
    design.check_keys(place / "design")
    if draws is not None:
        refuse_only_chapters(file, place, "--draws")
    if not (file.vary or file.posterior) and design.method == "lhs":
        if (draws or ("draws" in design.model_fields_set and design.draws)) > 1:
            raise place.error(
                "there are several draws, but nothing varies", "Add a [vary] section, or leave out the draws."
            )
        draws = 1 if draws is None else draws
    if draws is not None:
        count = validate(Design, {"draws": draws}, Place("the options")).draws
        design = design.model_copy(update={"draws": count} | ({} if count == design.draws else {"grown_from": None}))
    if design.method == "table":
        design, notes = with_values(design, model.system, draws is not None, folder, place / "design")
    design = sized(design, list(file.vary), draws is not None, place / "design")
    if not all(design.stages) or (design.grown_from and file.posterior):
        remedy = "Remove it. `odesweep extend` writes it."
        raise (place / "design" / "grown_from").error("these cannot be earlier sizes of this ensemble", remedy)
    # A chapter takes the style and the study's own labels, but has the labels of its own model.
    look, own_labels = (
        _figures(file, model.system, folder, place),
        getattr(getattr(file, "figures", None), "labels", {}),
    )
    if look and (written := getattr(file, "figures", None)):
        file = file.model_copy(update={"figures": written.model_copy(update={"style": look.style})})
    read = {
        name: module.loaded(settings, file, model, folder, place / name)
        for name, settings in wanted_analyses(file).items()
        if hasattr(module := analysis_module(name, "settings"), "loaded")
    }
    plan = Plan(
        file := file.model_copy(update={"schedule": None, "design": design, "figures": look, **read}), model, place
    )
    plan.warnings += notes
    if misspelt := unknown_labels(plan, own_labels):
        plan.warnings.append(f"[figures] has a label for {listing(misspelt)}, which is no name in this study.")
    for name, settings in wanted_analyses(file).items():
        analysis_module(name, "settings").check(plan, settings)
    if not (file.outputs or plan.kept or wanted_analyses(file)):
        raise place.error("the study asks for nothing", 'Add [outputs], such as size = "final(R)", [keep], or [r0].')
    return plan


def unknown_labels(plan: Plan, labels: Mapping[str, str]) -> list[str]:
    if not labels:
        return []
    study = plan.file.model_dump(exclude={"model", "figures"}, exclude_none=True)
    return unknown_names(labels, plan.model.system.sections(), dict(plan.model.dimensions), study)


def _figures(file: StudyFile, system: System, folder: Path, place: Place) -> FigureSettings | None:
    """With its style's file, and with every label. So a run that changes only these solves nothing again."""
    settings, place_ = getattr(file, "figures", None) or FigureSettings(), place / "figures"
    found = {x: (y.label, system.place / system.homes[stem(x)] / x) for x, y in system.entries.items() if y.label}
    found = {x: y for x, y in found.items() if x == stem(x) or y[0] != system.entries[stem(x)].label}
    found |= {stem(x): (y.label, place / "outputs" / x) for x, y in file.outputs.items() if y.label}
    found |= {system.meant(x) or x: (y, place_ / "labels" / x) for x, y in settings.labels.items()}
    for label, where in found.values():
        check_label(label, where)
    style = None if settings.style is None else read_style(settings.style, folder, place_ / "style")
    settings = settings.model_copy(update={"style": style, "labels": {x: y[0] for x, y in found.items()}})
    return settings if style or found or settings.formats else None


def _by_element(file: StudyFile, system: System, folder: Path, place: Place) -> StudyFile:
    changes = by_element.fixed_values(file.set, system, folder, place / "set")
    vary = by_element.varied(file.vary, changes, file.time.start if file.time else 0.0, system, place / "vary")
    scenarios = {
        x: by_element.inlined(each, system, folder, place / "scenarios" / x)
        for x, each in (file.scenarios or {}).items()
    }
    groups = file.design.groups and by_element.grouped(file.design.groups, list(vary), system)
    design = file.design.model_copy(update={"groups": groups}) if groups else file.design
    if points := design.points:
        keys = by_element.grouped({key: [key] for key in points}, list(vary), system)
        design = design.model_copy(update={"points": {name: points[key] for key in points for name in keys[key]}})
    return file.model_copy(update={"set": changes, "vary": vary, "scenarios": scenarios or None, "design": design})


def _completed(sections: dict[str, Any], folder: Path, place: Place) -> dict[str, Any]:
    """With what a SALib problem, or the [sobol] section, says about the design."""
    if not isinstance(design := sections.get("design", {}), Mapping):
        return sections
    implied: dict[str, Any] = {}
    if is_problem(sections.get("vary")):
        vary, groups = translated(sections["vary"], folder, place / "vary")
        sections = sections | {"vary": vary}
        implied = {"groups": groups} if groups and design.get("method") in ("sobol", "morris") else {}
    sobol = sections.get("sobol")
    if design.get("method") == "sobol" and isinstance(sobol, Mapping) and sobol.get("second_order") is True:
        implied["second_order"] = True
    return sections | {"design": {**implied, **design}}


def analysis_memory(file: StudyFile) -> int:
    """Roughly the most bytes that any analysis of the study needs."""
    needs = [analysis_module(name, "settings").memory(file, each) for name, each in wanted_analyses(file).items()]
    return max([bounded_memory(file.design.draws, OVERVIEW_BYTES), *needs])


def check_memory(file: StudyFile, place: Place) -> None:
    if (needed := analysis_memory(file)) > available_memory():
        fault = f"analysing {file.design.draws:,} draws needs {size_text(needed)}, more than this machine's memory"
        raise (place / "design" / "draws").error(
            fault, "Use fewer draws, or analyse them on a machine with more memory."
        )


def stored_study(sections: dict[str, Any], place: Place) -> StudyFile:
    return validate(_schema(), sections, place)
