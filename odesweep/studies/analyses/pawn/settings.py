"""The [pawn] section of a study file."""

from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.analyses.indices.settings import IndexSettings
from odesweep.studies.reporting.subject import OverDraws, require_design

SLICES, FEWEST_DRAWS = 10, 100


class Settings(IndexSettings, OverDraws):
    pass


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "pawn", "lhs", "table")
    if settings.count(plan.file) < FEWEST_DRAWS:
        raise (plan.place / "pawn").error(f"PAWN needs at least {FEWEST_DRAWS} draws", "Use some thousands.")


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * (100 + 8 * len(file.varied))
