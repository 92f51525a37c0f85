"""The [cycle] section of a study file."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from odesweep.engine.compute.seasons import Seasons
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.engine.reading.schema import Text
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import Node
from odesweep.studies.reporting.subject import OverDraws


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


class Settings(OverDraws):
    of: Annotated[list[Text], BeforeValidator(_listed)] = []
    forcing: Text | None = None


def quantity(text: str, seasons: Seasons, place: Place) -> Node:
    node = seasons.system.names.get(text) or parse(text, seasons.system.names, place)
    leaves = graph.walk(seasons.model.current([node]))
    if totals := [leaf.name for leaf in leaves if leaf.op == "state" and leaf not in seasons.cycling]:
        raise place.error(f"{totals[0]} is a running total, which has no cycle", "Name its rate instead.")
    return node


def driver(text: str | None, system: System, place: Place) -> tuple[str, Node | None]:
    """What the lag is counted from: by default the first input or definition that depends on time alone."""
    named = (
        name
        for name in (*system.series, *system.definitions)
        if system.names[name].timed and not system.names[name].stateful
    )
    if (text := text or next(named, None)) is None:
        return "", None
    node = system.names.get(text) or parse(text, system.names, place)
    if node.stateful or not node.timed:
        raise place.error("this is not a forcing", "Give a formula of time and parameters, with no state in it.")
    return text, node


def _elements(text: str, system: System) -> list[str]:
    """An array stands for each of its elements."""
    whole = {key: name for name, array in system.names.arrays.items() for key in (name, str(array))}
    return system.names.members(whole[text]) if text in whole else [text]


def prepare(plan: Plan, settings: Settings) -> tuple[Seasons, dict[str, Node], tuple[str, Node | None]]:
    seasons, system, place = plan.seasons("cycle"), plan.model.system, plan.place / "cycle"
    texts = [x for text in settings.of or [system.burden] for x in _elements(text, system)]
    return (
        seasons,
        {text: quantity(text, seasons, place / "of") for text in texts},
        driver(settings.forcing, system, place / "forcing"),
    )


def check(plan: Plan, settings: Settings) -> None:
    prepare(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * (len(file.varied) + 20 + 12 * len(settings.of))
