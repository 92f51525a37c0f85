"""The [sobol] section of a study file."""

from pydantic import StrictBool

from odesweep.engine.columns.column import bounded_memory
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.analyses.indices.settings import IndexSettings
from odesweep.studies.reporting.subject import require_design


class Settings(IndexSettings):
    second_order: StrictBool | None = None


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "sobol", "sobol")
    if settings.second_order not in (None, own := plan.file.design.second_order):
        fault = f"the design has second_order = {str(own).lower()}, and the analysis must use the same setting"
        raise (plan.place / "sobol" / "second_order").error(fault, "Give it in [design] alone.")


def memory(file: StudyFile, settings: Settings) -> int:
    return bounded_memory(file.design.draws, 100)
