"""The [threshold] section of a study file."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from pydantic import model_validator

from odesweep.engine.compute.autonomous import MOST_DENSE_STATES, check_size
from odesweep.engine.compute.infection import Infection, infection_of
from odesweep.engine.model.system import System
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.formulas import parse
from odesweep.engine.reading.schema import Invalid, Number, Text, validate
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.symbolic import graph
from odesweep.studies.reporting.subject import OverDraws


class Settings(OverDraws):
    parameter: Text
    range: list[Number] | None = None
    show: Text | None = None

    @model_validator(mode="after")
    def _ordered(self) -> "Settings":
        if self.range is not None and (len(self.range) != 2 or self.range[0] >= self.range[1]):
            raise Invalid("this is not a range", "Give [low, high], with low below high.", "range")
        return self


def search_bounds(
    system: System, known: Collection[str], section: Mapping[str, Any], place: Place
) -> tuple[str, tuple[float, float]]:
    """The input as the model spells it, and where to look for its threshold. `known` inputs have a value."""
    check_size(system, "thresholds", place, MOST_DENSE_STATES)
    settings = validate(Settings, section, place)
    name = system.settable(settings.parameter, place / "parameter")
    if name not in known:
        raise (place / "parameter").error(
            f"the initial value of {name} is a formula", "Name a parameter in that formula."
        )
    if settings.range:
        system.check_range(name, settings.range[0], settings.range[1], place / "range")
        return name, (settings.range[0], settings.range[1])
    control = system.controls.get(name)
    return name, (control.min, control.max) if control else (-math.inf, math.inf)


def prepare(plan: Plan, settings: Settings) -> tuple[str, tuple[float, float], Infection, graph.Node]:
    """The input, its bounds, the model, and what the diagram shows."""
    system, place = plan.model.system, plan.place / "threshold"
    name, bounds = search_bounds(system, plan.baseline, settings.model_dump(), place)
    infection = infection_of(
        system, plan.given, {key: value for key, value in plan.fixed.items() if key != name}, place
    )
    shown = parse(settings.show or system.burden, system.names, place / "show")
    rates = infection.equilibria.rates
    if shown.timed or graph.needed(rates, [shown]).keys() - graph.needed(rates):
        remedy = "Give a formula without t, and without the states that no rate depends on."
        raise (place / "show").error("this has no value on a branch of equilibria", remedy)
    return name, bounds, infection, shown


def check(plan: Plan, settings: Settings) -> None:
    prepare(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * (len(file.varied) + 40)
