"""The [prcc] section of a study file."""

from collections.abc import Container

from pydantic import Field, StrictBool

from odesweep.engine.columns.column import bounded_memory
from odesweep.engine.design.sampling import latin_hypercube
from odesweep.engine.reading.schema import Number, Section
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import counted
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.prcc.estimate import fewest_draws
from odesweep.studies.reporting.subject import require_design

# The name of its column. No parameter can have a name with a space, so none shares it.
DUMMY = "the dummy"


class Settings(Section):
    confidence: Number = Field(0.95, gt=0, lt=1)
    dummy: StrictBool = False


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "prcc", "lhs", "grid", "table")
    parameters, place = len(plan.varied) + settings.dummy, plan.place / "design" / "draws"
    if plan.draws < fewest_draws(parameters):
        remedy = f"Use at least {fewest_draws(parameters)}; some hundreds give useful intervals."
        raise place.error(f"too few draws for PRCC of {counted(parameters, 'parameter')}: {plan.draws}", remedy)


def memory(file: StudyFile, settings: Settings) -> int:
    """The ranks, and the columns being sorted."""
    return bounded_memory(file.design.draws, 8 * (len(file.varied) + settings.dummy) + 100)


def dummy_name(taken: Container[str]) -> str:
    name = "dummy"
    while name in taken:
        name += "_"
    return name


def dummy_column(seed: int, draws: int) -> Floats:
    return latin_hypercube(DUMMY, seed, draws, range(draws))
