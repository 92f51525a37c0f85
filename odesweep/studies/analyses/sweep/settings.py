"""The [sweep] section of a study file: the values of each input that is swept."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from odesweep.engine.design.scenarios import BASELINE
from odesweep.engine.reading.schema import Invalid, Number, Text, finite_number
from odesweep.engine.setting.study_solver import StudySolver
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


def cases(plan: Plan, settings: Settings, baseline: Values) -> list[tuple[str, Floats, list[str], StudySolver, Values]]:
    """Each input with its values, and the scenarios that leave it alone. Every point is tuned and started afresh."""
    system, results = plan.model.system, []
    for key, points in settings.items():
        place = plan.place / "sweep" / key
        names, swept = system.settables([key], place), np.unique(points)  # the elements of an array move together
        plan.refuse_tuned(names, place)
        for name in names:
            system.check_range(name, swept[0], swept[-1], place)
        # An initial value that the draws vary follows its formula here, as it would without them.
        values: Values = plan.untuned({**baseline, **dict.fromkeys(names, swept)})
        solver = plan.solver_for(plan.setting_for([*names, *(plan.posterior.names if plan.posterior else ())], values))
        shown = [
            BASELINE,
            *(label for label, each in solver.scenarios.items() if each.changes.keys().isdisjoint(names)),
        ]
        results.append((names[0] if len(names) == 1 else key, swept, shown, solver, values))
    return results


def check(plan: Plan, settings: Settings) -> None:
    if not (plan.file.outputs or plan.kept):
        raise (plan.place / "sweep").error("there is nothing to record", "Add [outputs], or [keep].")
    cases(plan, settings, plan.baseline)


def memory(file: StudyFile, settings: Settings) -> int:
    times = len(file.time.grid()) * len(file.keep.trajectories) if file.time else 0
    return 100 * sum(map(len, settings.values())) * (1 + len(file.scenarios or ())) * (times + len(file.outputs))
