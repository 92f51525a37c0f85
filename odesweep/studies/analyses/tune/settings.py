"""The [tune] section of a study file. It shapes the ensemble, so the engine reads and checks it."""

from typing import Any

from odesweep.engine.columns.column import bounded_memory
from odesweep.engine.study.plan import Plan, StudyFile


def check(plan: Plan, settings: Any) -> None:
    """Making the plan has checked the section."""


def memory(file: StudyFile, settings: Any) -> int:
    return bounded_memory(file.design.draws, 50)
