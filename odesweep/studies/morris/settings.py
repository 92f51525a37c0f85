"""The [morris] section of a study file."""

from odesweep.engine.plan import Plan, StudyFile
from odesweep.studies.findings import require_design
from odesweep.studies.indices.settings import IndexSettings

Settings = IndexSettings


def check(plan: Plan, settings: Settings) -> None:
    require_design(plan, "morris", "morris")


def memory(file: StudyFile, settings: Settings) -> int:
    return file.design.draws * (150 + 40 * len(file.varied))
