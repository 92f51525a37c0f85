"""The [sweep] section of a study file: the values of each input that is swept."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from odesweep.engine.compute.draw_solver import DrawSolver
from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.reading.schema import Invalid, Number, Text, finite_number
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.kernels.arrays import Floats, Values

MOST_POINTS = 1000


def _points(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return list(value) if isinstance(value, np.ndarray | range) else value
    if not {"from", "to"} <= value.keys() <= {"from", "to", "points"}:
        raise Invalid(
            "a range has from, to and maybe points, and no other key",
            "Write a list of values, or { from = 0, to = 1, points = 11 }.",
        )
    if not (points := finite_number(value.get("points", 11))).is_integer() or not 2 <= points <= MOST_POINTS:
        raise Invalid(f"{points:g} points are not allowed", f"Give a whole number from 2 to {MOST_POINTS:,}.")
    return [
        float(f"{x:.14g}") for x in np.linspace(finite_number(value["from"]), finite_number(value["to"]), int(points))
    ]


Points = Annotated[list[Number], BeforeValidator(_points), Field(min_length=1, max_length=MOST_POINTS)]
Settings = Annotated[dict[Text, Points], Field(min_length=1, max_length=100)]


def cases(plan: Plan, settings: Settings) -> list[tuple[str, Floats, str, DrawSolver, Values]]:
    """Each input with its values, in the baseline and in each scenario that leaves it alone."""
    system, results = plan.model.system, []
    for key, points in settings.items():
        place = plan.place / "sweep" / key
        names, swept = system.settables([key], place), np.unique(points)  # the elements of an array move together
        for name in names:
            system.check_range(name, swept[0], swept[-1], place)
        title = names[0] if len(names) == 1 else key
        values = _following(plan, {**plan.baseline, **dict.fromkeys(names, swept)}, names)
        results.append((title, swept, BASELINE, plan.draw_solver_for(names, values), values))
        for label, (scenario, _) in plan.scenarios.items():
            if scenario.changes.keys().isdisjoint(names):
                changed = _following(plan, scenario.applied(values), [*names, *scenario.changes])
                results.append(
                    (title, swept, label, plan.draw_solver_for([*names, *scenario.changes], changed), changed)
                )
    return results


def _following(plan: Plan, values: Values, changed: list[str]) -> Values:
    """An initial value that the draws vary follows its formula here, as it would without them."""
    found = plan.formula_values(plan.varied, values, changed)
    return {**values, **{name: x if np.ndim(x) else float(x) for name, x in found.items()}}


def check(plan: Plan, settings: Settings) -> None:
    if not (plan.file.outputs or plan.kept):
        raise (plan.place / "sweep").error("there is nothing to record", "Add [outputs], or [keep].")
    cases(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    times = len(file.time.grid()) * len(file.keep.trajectories) if file.time else 0
    return 100 * sum(map(len, settings.values())) * (1 + len(file.scenarios or ())) * (times + len(file.outputs))
