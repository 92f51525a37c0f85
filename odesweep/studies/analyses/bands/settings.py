"""The [bands] section of a study file."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from odesweep.engine.reading.expressions import spelled
from odesweep.engine.reading.schema import Number, Section, Text
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import suggest
from odesweep.studies.reporting.findings import require_design


def _listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


class Settings(Section):
    quantiles: list[Annotated[Number, Field(gt=0, lt=1)]] = Field([0.025, 0.25, 0.5, 0.75, 0.975], max_length=99)
    exceed: dict[Text, Annotated[list[Number], BeforeValidator(_listed), Field(max_length=12)]] = {}
    confidence: Number = Field(0.95, gt=0, lt=1)


def thresholds(plan: Plan, settings: Settings) -> dict[str, list[float]]:
    known = dict.fromkeys([*plan.output_names, *plan.kept])
    for key in (key for key in settings.exceed if not spelled(key, known)):
        remedy = f"{suggest(key, known)} Name it in [outputs] or [keep] first."
        raise (plan.place / "bands" / "exceed").error(f"there is no output or trajectory {key!r}", remedy)
    return {str(spelled(key, known)): sorted(set(levels)) for key, levels in settings.exceed.items()}


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "bands", "lhs", "table", "sobol")
    thresholds(plan, settings)


def memory(file: StudyFile, settings: Settings) -> int:
    return file.design.draws * 60
