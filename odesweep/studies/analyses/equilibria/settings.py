"""The [equilibria] section of a study file."""

from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.reporting.findings import OverDraws

# The study file alone does not say how many the model has.
USUAL_STATES = 10


class Settings(OverDraws):
    pass


def check(plan: Plan, settings: Settings) -> None:
    plan.infection("equilibria")


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * (len(file.varied) + 4 * USUAL_STATES)
