"""The [control] section of a study file. It can shape the ensemble, so the engine reads and checks it."""

from odesweep.engine.compute.control import MEASURES, ControlSettings
from odesweep.engine.study.plan import Plan, StudyFile

Settings = ControlSettings


# For a study that asks for all subsets.
USUAL_STRATEGIES = 15


def check(plan: Plan, settings: Settings) -> None:
    """Making the plan has checked the section."""


def memory(file: StudyFile, settings: Settings) -> int:
    count = USUAL_STRATEGIES if settings.strategies == "all" else len(settings.strategies or [None])
    each = file.design.draws * (count + 1) * len(MEASURES) if file.controls_each_draw else 0
    return 8 * (each + min(settings.shared_draws, file.design.draws) * settings.intervals)
