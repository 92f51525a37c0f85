"""Runs each chapter in a directory of its own, and hands its page to the report."""

from concurrent.futures import Executor
from functools import partial

import pandas as pd

from odesweep.studies.commands.chapters.settings import Settings, chapter_directory, chapters_of
from odesweep.studies.commands.run import run, within
from odesweep.studies.reporting.findings import Findings, Table
from odesweep.studies.reporting.subject import Subject


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    findings, records = Findings("Chapters"), []

    for name, plan in chapters_of(subject.plan).items():
        out, progress = chapter_directory(subject.ensemble.path.parent, name), partial(within, subject.progress, name)
        page = findings.chapters[name] = run(plan, out, subject.mapper.workers, subject.overwrite, progress)
        findings.complete &= page.complete
        records.append((name, page.model, page.draws, page.failed, len(page.warnings)))
    header = "chapter", "model", "draws", "failed", "warnings"
    findings.csv["chapters"] = pd.DataFrame(records, columns=header)
    findings.items.append(Table("Chapters", header, [tuple(map(str, row)) for row in records], (2, 3, 4), True))
    return findings
