"""The [r0] section of a study file."""

from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.reporting.subject import OverDraws


class Settings(OverDraws):
    pass


def check(plan: Plan, settings: Settings) -> None:
    if plan.year:
        plan.seasons("r0").infection(plan.place / "r0")
    else:
        plan.infection("r0")


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * (len(file.varied) + 20)
