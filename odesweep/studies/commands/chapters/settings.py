"""The [chapters] section of a study file: other studies, by name, by path or written out."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from odesweep.engine.model.files import locate, read_file
from odesweep.engine.model.model import Model
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Name
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import counted, listing
from odesweep.studies.commands.loading import (
    analysis_memory,
    check_memory,
    only_chapters,
    plan_study,
    stored_study,
    unknown_labels,
)

Settings = Annotated[dict[Name, Any], Field(min_length=1, max_length=50)]


def loaded(settings: Settings, file: StudyFile, model: Model, folder: Path, place: Place) -> Settings:
    """Each written out with its model and data, so that the ensemble file is enough to run it again."""
    if len({name.casefold() for name in settings}) < len(settings):
        raise place.error("two names differ only in case, and may share a directory", "Rename one.")
    look = getattr(file, "figures", None)
    recipes = {
        name: StudyText.of(planned(name, entry, model, folder, place / name, look)) for name, entry in settings.items()
    }
    return {name: tomllib.loads(each.study) | {"model": tomllib.loads(each.model)} for name, each in recipes.items()}


def planned(name: str, entry: Any, model: Model, folder: Path, place: Place, look: Any = None) -> Plan:
    """A chapter with no [figures] of its own has the study's, which is `look`."""
    if isinstance(entry, str | os.PathLike):
        path = locate(entry, ("studies",), folder, place)
        (entry, place), folder = read_file(path), path.parent
    elif isinstance(entry, Mapping):
        entry = {"model": model, **entry}
    else:
        raise place.error("a study is needed", "Give a catalog name or a path, or write its sections under this key.")
    if "chapters" in entry:
        raise (place / "chapters").error("a chapter cannot have chapters", "List them all in the one study.")
    inherited = {"figures": look.model_dump(exclude_defaults=True)} if look else {}
    plan = plan_study({"name": name, **inherited, **entry}, place, folder)
    if look and "figures" not in entry and (foreign := unknown_labels(plan, look.labels)):  # of other chapters
        inherited["figures"]["labels"] = {x: y for x, y in look.labels.items() if x not in foreign}
        plan = plan_study({"name": name, **inherited, **entry}, place, folder)
    check_memory(plan.file, place)
    return plan


def chapters_of(plan: Plan) -> dict[str, Plan]:
    entries = getattr(plan.file, "chapters", None) or {}
    return {x: planned(x, entry, plan.model, Path(), plan.place / "chapters" / x) for x, entry in entries.items()}


def chapter_directory(out: Path, name: str) -> Path:
    return out / f"chapter-{name}"


def check(plan: Plan, settings: Settings) -> None:
    for name, own in chapters_of(plan).items():
        plan.warnings += [f"In {name}: {message}" for message in own.warnings]
    if plan.file.set or (plan.file.vary and only_chapters(plan.file)):
        plan.warnings.append("[set] and [vary] do not apply to the chapters. Give each chapter its own.")


def describe(settings: Settings) -> str:
    return listing((f"{name} ({counted(entry['design']['draws'], 'draw')})" for name, entry in settings.items()), 50)


def memory(file: StudyFile, settings: Settings) -> int:
    files = (stored_study(entry, Place(f"the chapter {name}")) for name, entry in settings.items())
    return max(map(analysis_memory, files))
