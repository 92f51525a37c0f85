"""The [bands] section of a study file."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from odesweep.engine.columns.column import bounded_memory
from odesweep.engine.reading.dimensions import stem
from odesweep.engine.reading.keys import members
from odesweep.engine.reading.schema import Number, Section, Text
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import suggest
from odesweep.studies.reporting.subject import require_design


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class Settings(Section):
    quantiles: list[Annotated[Number, Field(gt=0, lt=1)]] = Field([0.025, 0.25, 0.5, 0.75, 0.975], max_length=99)
    exceed: dict[Text, Annotated[list[Number], BeforeValidator(_listed), Field(max_length=12)]] = {}
    confidence: Number = Field(0.95, gt=0, lt=1)


def thresholds(plan: Plan, settings: Settings) -> dict[str, list[float]]:
    known, place, found = {*plan.output_names, *plan.kept}, plan.place / "bands" / "exceed", dict[str, list[float]]()
    # A key for some elements holds over one for the whole array.
    for key, levels in sorted(settings.exceed.items(), key=lambda pair: pair[0] in known):
        scopes = plan.draw_solver.outputs.names, plan.model.system.names
        names = [key] if key in known else [x for scope in scopes for x in members(key, scope, place) if x in known]
        if not names:
            stems = dict.fromkeys(map(stem, [*plan.output_names, *plan.kept]))
            remedy = f"{suggest(key, stems)} Name it in [outputs] or [keep] first."
            raise place.error(f"there is no output or trajectory {key!r}", remedy)
        found |= {name: sorted(set(levels)) for name in names}
    return found


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "bands", "lhs", "table", "sobol")
    thresholds(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    return bounded_memory(file.design.draws, 60)
