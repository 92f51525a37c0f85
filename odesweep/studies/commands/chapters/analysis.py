"""Runs each chapter in a directory of its own, and hands its page to the report."""

from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import pandas as pd

from odesweep.engine.machine.chunks import Workers
from odesweep.studies.commands.chapters.settings import Settings, planned
from odesweep.studies.commands.run import run
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    findings, records = Findings("Chapters"), []

    def progress(name: str, stage: str, done: int, total: int) -> None:
        subject.progress(f"{name}: {stage}", done, total)

    for name, entry in settings.items():
        plan = planned(name, entry, subject.plan.model, Path(), subject.plan.place / "chapters" / name)
        out = subject.ensemble.path.with_name(f"chapter-{name}")
        page = findings.chapters[name] = run(
            plan, out, Workers(subject.threads), subject.overwrite, partial(progress, name)
        )
        findings.complete &= page.complete
        records.append((name, page.model, page.draws, page.failed, len(page.warnings)))
    header = "chapter", "model", "draws", "failed", "warnings"
    findings.csv["chapters"] = pd.DataFrame(records, columns=header)
    findings.items.append(Table("Chapters", header, [tuple(map(str, row)) for row in records], (2, 3, 4), True))
    return findings
