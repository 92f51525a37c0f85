"""Runs a study into a directory, or one shard of it, carrying on from whatever is there."""

from __future__ import annotations

import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from odesweep.engine.machine import notebook
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.machine.resources import thread_count
from odesweep.engine.machine.safe_writes import write_whole
from odesweep.engine.running.chunk_solver import workers_on
from odesweep.engine.running.inheritance import Inheritance
from odesweep.engine.running.resumable_run import Progress, ResumableRun, Survey
from odesweep.engine.storage.checkpoints import WHOLE, Shard
from odesweep.engine.storage.reader import open_ensemble, stored_text, verify
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan
from odesweep.errors import InputError, ResultWarning, listing
from odesweep.studies.commands.analyze import analyse_in, stems
from odesweep.studies.commands.chapters.settings import chapter_directory, chapters_of
from odesweep.studies.commands.extension import as_extended, extended
from odesweep.studies.commands.loading import Reference, check_memory, load_study
from odesweep.studies.reporting.directory import REPLACE, Directory, claimed, prepared
from odesweep.studies.reporting.findings import Outcome

if TYPE_CHECKING:
    import pandas as pd

MOST_CHANGES_SHOWN = 8


class Tables(dict[str, "pd.DataFrame"]):
    """A study's tables by name. A notebook shows its main findings, and not every row."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome.tables())
        self._title, doubts = f"Results of {outcome.study.name}", len(outcome.all_warnings)
        self._facts = [("draws", f"{outcome.draws:,}, of which {outcome.failed:,} failed")] * (
            len(outcome.sections) > 1
        )
        self._facts += [("NOT complete", "See the warnings.")] * (not outcome.complete)
        self._facts += [(x.title, " ".join(x.main[:4])) for x in outcome.sections]
        self._facts += [(name, " ".join(each.main[:3])) for name, each in outcome.chapters.items()]
        self._facts += [("warnings", f"{doubts}, in the report" * bool(doubts)), ("tables", listing(self, 40))]
        self._facts.append(("report", str(Directory(outcome.directory).report)))

    def _repr_html_(self) -> str:
        return notebook.summary_html(self._title, self._facts)


def run_study(
    study: Reference,
    out: str | os.PathLike[str],
    *,
    draws: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
) -> dict[str, pd.DataFrame]:
    """Do what `odesweep run` does, and give the tables by the names of their CSV files.

    `study` is a catalog name, a path, or a mapping with a study file's sections, whose "model" may be
    a `Model`. With a `concurrent.futures` executor, its workers solve the draws. Failed draws and doubtful
    results give a `ResultWarning`.
    """
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor: a concurrent.futures.Executor is needed.\nFor Dask, pass client.get_executor().")
    workers = Workers(thread_count(threads)) if executor is None else workers_on(executor, thread_count(threads))
    with notebook.progress("Reading the study") as progress:
        outcome = run(load_study(study, draws), Path(out).expanduser(), workers, overwrite, progress)
    for message in outcome.all_warnings:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return Tables(outcome)


def run(plan: Plan, out: Path, workers: Workers, overwrite: bool, progress: Progress) -> Outcome:
    resumable = ResumableRun(plan := plan if overwrite else as_extended(plan, out), out, progress)
    check_memory(plan.file, plan.place)
    if not out.exists():
        resumable.check_space(WHOLE)
    with claimed(out) as directory:
        stored, survey = admit(resumable, directory, overwrite), None
        # Replacing is for finished results. A run that was killed while analysing carries on.
        if not stored or (overwrite and (directory.report.exists() or _damaged(directory, progress))):
            resumable.check_space(WHOLE)
            survey = complete(resumable, directory, workers)
        resumable.remove_checkpoints()
        if stored and not survey:
            _note_analyses(resumable, directory, stored)
        outcome = analyse_in(directory, directory.ensemble, workers, overwrite, progress, sealed_now=bool(survey))
    if stored and not survey and (labels := resumable.study_text.changes(stored, directory.ensemble, labels=True)):
        note = f"The ensemble stays as it was stored, although {listing(labels)}. --overwrite solves it again."
        outcome = replace(outcome, warnings=[*outcome.warnings, note])
    return replace(outcome, resumed=survey.resumed if survey else plan.draws)


def _damaged(directory: Directory, progress: Progress) -> bool:
    try:
        with open_ensemble(directory.ensemble) as ensemble:
            verify(ensemble, progress)
    except InputError:
        return True
    return False


def run_shard(
    plan: Plan, out: Path, shard: Shard, workers: Workers, overwrite: bool, progress: Progress
) -> Survey | None:
    """None if the directory already holds the whole ensemble."""
    resumable = ResumableRun(plan if overwrite else as_extended(plan, out), out, progress)
    if stored := admit(resumable, Directory(out), overwrite):
        _note_analyses(resumable, Directory(out), stored)
        survey = None
    else:
        resumable.check_space(shard)
        prepared(out)
        survey = resumable.solve_shard(shard, workers)
    for name, chapter in chapters_of(plan).items():
        own = run_shard(
            chapter, chapter_directory(out, name), shard, workers, overwrite, partial(within, progress, name)
        )
        if survey and own:
            survey.statuses, survey.resumed = survey.statuses + own.statuses, survey.resumed + own.resumed
    return survey


def within(progress: Progress, chapter: str, stage: str, done: int, total: int) -> None:
    progress(f"{chapter}: {stage}", done, total)


def extend(out: Path, draws: int, workers: Workers, progress: Progress) -> Outcome:
    """To so many draws in all."""
    if not Directory(out).ensemble.exists():
        open_ensemble(out).close()  # it says what is wrong
        raise InputError(f"{out}: a directory is needed.\nName the one that holds the ensemble.")
    return run(extended(load_study(out), draws), out, workers, False, progress)


def _note_analyses(resumable: ResumableRun, directory: Directory, stored: StudyText) -> None:
    if stored.study != resumable.study_text.study or directory.later_study.exists():
        write_whole(directory.later_study, resumable.study_text.study.encode())


def admit(resumable: ResumableRun, directory: Directory, overwrite: bool) -> StudyText | None:
    """Refuse what is in the study's way, or note it as to be replaced or added to.

    Gives the finished ensemble's study, if it is this one.
    """
    stored = None
    if directory.ensemble.exists():
        try:
            with open_ensemble(directory.ensemble) as ensemble:
                study_text = stored_text(ensemble)
                if not (changes := resumable.study_text.changes(study_text, directory.ensemble)):
                    stored = study_text
                elif not overwrite:
                    resumable.inheritance = Inheritance.of(resumable.plan, resumable.study_text, ensemble)
            if changes and not resumable.inheritance:
                more = "`odesweep extend` adds draws. " * any(text.startswith("design.draws") for text in changes)
                raise different(directory.ensemble, changes, f"Undo the change to carry on. {more}{REPLACE}")
        except InputError:
            if not overwrite:
                raise
    for checkpoint, changes in resumable.strangers():
        # An extension that was cut short does not stand in the way of its ensemble, or of another extension.
        if not (overwrite or (checkpoint.header.get("adds") and (stored or resumable.inheritance))):
            raise different(checkpoint.path, changes, f"Undo the change to carry on. {REPLACE}")
    others = (checkpoint for checkpoint, _ in resumable.strangers(replaced_too=True))
    resumable.replaces = [each.path.name for each in others if overwrite or not (stored and each.header.get("adds"))]
    if not overwrite:
        directory.refuse_results(stems(resumable.plan.file), spare_own=directory.ensemble.exists())
    return stored


def different(where: Path, changes: list[str], remedy: str) -> InputError:
    lines = "".join(f"    {change}\n" for change in changes[:MOST_CHANGES_SHOWN])
    lines += f"    and {len(changes) - MOST_CHANGES_SHOWN} more\n" * (len(changes) > MOST_CHANGES_SHOWN)
    return InputError(f"{where}: this holds the draws of a different study.\n{lines}{remedy}")


def complete(resumable: ResumableRun, directory: Directory, workers: Workers, solve: bool = True) -> Survey:
    """Put the ensemble file in its place, unless the survey has gaps."""
    try:
        finished, survey = resumable.assemble(workers, solve)
        if finished:
            directory.publish(finished)
    except FileNotFoundError:
        raise OSError(
            f"{directory.path}: another run took over this one's draws, or they were deleted.\n"
            "`odesweep status` shows what is there, and the same command carries on."
        ) from None
    return survey
