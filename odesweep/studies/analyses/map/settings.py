"""The [map] section of a study file."""

from odesweep.engine.reading.keys import members
from odesweep.engine.reading.schema import Section, Text
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import suggest


class Settings(Section):
    outputs: list[Text] | None = None


def mapped(plan: Plan, settings: Settings) -> list[str]:
    names, place = list[str](), plan.place / "map" / "outputs"
    for text in plan.outputs if settings.outputs is None else settings.outputs:
        if not (found := members(text, plan.draw_solver.outputs.names, place)):
            raise place.error(f"there is no output {text!r}", suggest(text, plan.file.outputs))
        names += found
    return list(dict.fromkeys(names))


def check(plan: Plan, settings: Settings) -> None:
    if plan.file.design.method != "grid" or len(plan.varied) != 2:
        remedy = 'Put two in [vary], and method = "grid" with points = 21 in [design].'
        raise (plan.place / "map").error("a map needs a grid of two parameters", remedy)
    if not mapped(plan, settings):
        raise (plan.place / "map").error("there is nothing to map", 'Add [outputs], such as R0 = "R0".')


def memory(file: StudyFile, settings: Settings) -> int:
    return file.design.draws * 100 * (len(file.outputs) + 3)
