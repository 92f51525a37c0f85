"""The [morris] section of a study file."""

from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.studies.analyses.indices.settings import IndexSettings
from odesweep.studies.reporting.subject import require_design

Settings = IndexSettings


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "morris", "morris")


def memory(file: StudyFile, settings: Settings) -> int:
    return file.design.draws * (150 + 40 * len(file.varied))
