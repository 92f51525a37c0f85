"""The [sobol] section of a study file."""

from pydantic import StrictBool

from odesweep.engine.plan import Plan, StudyFile
from odesweep.studies.findings import require_design
from odesweep.studies.indices.settings import IndexSettings


class Settings(IndexSettings):
    second_order: StrictBool | None = None


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "sobol", "sobol")
    if settings.second_order not in (None, own := plan.file.design.second_order):
        problem = f"the design has second_order = {str(own).lower()}, and its rows fit no other analysis"
        raise (plan.place / "sobol" / "second_order").error(problem, "Give it in [design] alone.")


def memory(file: StudyFile, settings: Settings) -> int:
    return file.design.draws * 100
