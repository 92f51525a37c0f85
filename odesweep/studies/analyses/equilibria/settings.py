"""The [equilibria] section of a study file."""

from odesweep.engine.compute.autonomous import MOST_DENSE_STATES, Autonomous, check_size
from odesweep.engine.compute.steady_state import equilibria_of, usual_kinds
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.reporting.subject import OverDraws

# The study file alone does not say how many the model has.
USUAL_STATES = 10


class Settings(OverDraws):
    pass


def check(plan: Plan, settings: Settings) -> None:
    check_size(plan.model.system, "eigenvalues", plan.place / "equilibria", MOST_DENSE_STATES)
    equilibria(plan)


def equilibria(plan: Plan) -> Autonomous:
    system = plan.model.system
    return equilibria_of(usual_kinds(system)[0], system, plan.given, plan.fixed, plan.place / "equilibria")


def memory(file: StudyFile, settings: Settings) -> int:
    return settings.count(file) * 8 * (len(file.varied) + 4 * USUAL_STATES)
