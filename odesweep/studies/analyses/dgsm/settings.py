"""The [dgsm] section of a study file."""

from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.analyses.indices.settings import IndexSettings
from odesweep.studies.reporting.subject import OverDraws, require_design

# Over time, the derivatives of the first draws are held together, as at most this many numbers.
MOST_DRAWS_OVER_TIME, VALUES_OVER_TIME = 1000, 2**24


class Settings(IndexSettings, OverDraws):
    pass


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "dgsm", "lhs")
    if settings.count(plan.file) < 4:
        raise (plan.place / "dgsm").error("this needs at least 4 draws", "Use some hundreds.")


def memory(file: StudyFile, settings: Settings) -> int:
    return 8 * (settings.count(file) * 8 * (len(file.varied) + 1) + 2 * VALUES_OVER_TIME * bool(file.keep.trajectories))
