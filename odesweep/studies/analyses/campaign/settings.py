"""The [campaign] section of a study file, and the model with the campaign in it."""

from typing import NamedTuple

from pydantic import Field

from odesweep.engine.compute.seasons import Seasons, seasons_of
from odesweep.engine.design.by_element import for_each
from odesweep.engine.model.system import System
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.schema import Number, Text, Whole
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.symbolic import graph
from odesweep.kernels.symbolic.graph import TIME, Node, apply
from odesweep.studies.analyses.cycle.settings import quantity
from odesweep.studies.reporting.subject import OverDraws

BEGIN, LENGTH = graph.parameter("campaign start"), graph.parameter("campaign length")


class Settings(OverDraws):
    set: dict[Text, Number] = Field(min_length=1)
    length: Number = Field(gt=0)
    minimize: Text | None = None
    starts: Whole = Field(default=24, ge=4, le=1000)


class Campaign(NamedTuple):
    seasons: Seasons  # of the model with the campaign, whose start and length are inputs
    name: str
    x: Node | None  # whose burden is the aim, or None for R0


def prepare(plan: Plan, settings: Settings) -> Campaign:
    system, place, period = plan.model.system, plan.place / "campaign", plan.seasons("campaign").period
    if settings.length >= period:
        raise (place / "length").error(
            "the campaign lasts the whole period, so it has no best start", "Shorten it, or use [set]."
        )
    on, during = apply("lt", TIME - BEGIN - apply("floor", (TIME - BEGIN) / period) * period, LENGTH), {}
    used = {stem(leaf.name) for leaf in graph.walk(system.formulas()) if leaf.op == "parameter"}
    for key, value in for_each(settings.set, system, place / "set", "is set twice").items():
        name = system.settable(key, place / "set" / key)
        if stem(name) not in used:
            raise (place / "set" / key).error(
                f"{name} is not a parameter of the equations", "Name a parameter or a control that they use."
            )
        if system.names[name] in system.reset_parameters:
            raise (place / "set" / key).error(f"an event also sets {name}", "Give the campaign a parameter of its own.")
        system.check_range(name, value, value, place / "set" / key)
        during[system.names[name]] = apply("where", on, value, system.names[name])
    changed: System = system.substituted(during, {BEGIN.name: 0.0, LENGTH.name: settings.length})
    assert plan.year
    seasons = seasons_of(changed, plan.given, plan.year, place)
    text = settings.minimize or system.burden
    if text.strip() == "R0" and not system.names.has("R0"):
        seasons.infection(place / "minimize")
        return Campaign(seasons, "R0", None)
    return Campaign(seasons, f"the burden of {text}", quantity(text, seasons, place / "minimize"))


def check(plan: Plan, settings: Settings) -> None:
    prepare(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * settings.starts * (len(file.varied) + 10)
