"""The [prcc] section of a study file."""

from collections.abc import Container

from pydantic import Field, StrictBool

from odesweep.engine.design import latin_hypercube
from odesweep.engine.plan import Plan
from odesweep.engine.resources import available_memory, size_text
from odesweep.engine.schema import Number, Section
from odesweep.errors import counted
from odesweep.kernels.launch import Floats
from odesweep.studies.prcc.estimate import fewest_draws


class Settings(Section):
    confidence: Number = Field(0.95, gt=0, lt=1)
    dummy: StrictBool = False


def check(plan: Plan, settings: Settings) -> None:
    parameters, place = len(plan.varied) + settings.dummy, plan.place / "design" / "draws"
    if plan.draws < fewest_draws(parameters):
        remedy = f"Use at least {fewest_draws(parameters)}; some hundreds give useful intervals."
        raise place.error(f"too few draws for PRCC of {counted(parameters, 'parameter')}: {plan.draws}", remedy)
    needed = plan.draws * (4 * parameters + 100)  # the ranks, and the columns being sorted
    if needed > available_memory():
        problem = f"PRCC of {plan.draws:,} draws needs {size_text(needed)}, more than the memory"
        raise place.error(problem, "Use fewer draws, or a machine with more memory.")


def dummy_name(taken: Container[str]) -> str:
    name = "dummy"
    while name in taken:
        name += "_"
    return name


def dummy_column(seed: int, draws: int) -> Floats:
    # No parameter can have a name with a space, so no parameter shares this column.
    return latin_hypercube("the dummy", seed, draws, range(draws))
