"""The [prcc] section of a study file."""

from collections.abc import Container

from pydantic import Field, StrictBool

from odesweep.engine.design import latin_hypercube
from odesweep.engine.plan import Plan, StudyFile
from odesweep.engine.schema import Number, Section
from odesweep.errors import counted
from odesweep.kernels.launch import Floats
from odesweep.studies.prcc.estimate import fewest_draws


class Settings(Section):
    confidence: Number = Field(0.95, gt=0, lt=1)
    dummy: StrictBool = False


def check(plan: Plan, settings: Settings) -> None:
    if not plan.varied:
        raise (plan.place / "prcc").error("PRCC needs parameters that vary", "Add a [vary] section.")
    if not (plan.output_names or plan.kept):
        raise plan.place.error("the study asks for nothing to rank", 'Add [outputs], such as R0 = "R0", or [keep].')
    parameters, place = len(plan.varied) + settings.dummy, plan.place / "design" / "draws"
    if plan.draws < fewest_draws(parameters):
        remedy = f"Use at least {fewest_draws(parameters)}; some hundreds give useful intervals."
        raise place.error(f"too few draws for PRCC of {counted(parameters, 'parameter')}: {plan.draws}", remedy)


def memory(file: StudyFile, settings: Settings) -> int:
    return file.design.draws * (4 * (len(file.vary) + settings.dummy) + 100)  # the ranks, and the columns being sorted


def dummy_name(taken: Container[str]) -> str:
    name = "dummy"
    while name in taken:
        name += "_"
    return name


def dummy_column(seed: int, draws: int) -> Floats:
    # No parameter can have a name with a space, so no parameter shares this column.
    return latin_hypercube("the dummy", seed, draws, range(draws))
