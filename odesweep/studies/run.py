"""Runs a study into a directory, and analyses a stored ensemble."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from odesweep.engine.ensemble import open_ensemble, stored_document
from odesweep.engine.plan import Plan, StudyFile
from odesweep.engine.resources import thread_count
from odesweep.engine.store import FILE_NAME, Progress, check_space, write_ensemble
from odesweep.errors import InputError, ResultWarning
from odesweep.studies.directory import Directory, claimed
from odesweep.studies.findings import Findings, Subject
from odesweep.studies.study import Reference, analysis_module, load_study, stored_study, wanted_analyses

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Outcome:
    directory: Path
    draws: int
    failed: int
    sections: Sequence[Findings]
    warnings: Sequence[str]


def run_study(
    study: Reference,
    out: str | os.PathLike[str],
    *,
    draws: int | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> dict[str, pd.DataFrame]:
    """Do what `odesweep run` does, and give the tables by the names of their CSV files.

    `study` is a catalog name, a path, or a mapping with a study file's sections, whose "model" may be
    a `Model`. Failed draws and doubtful results give a `ResultWarning`.
    """
    outcome = run(load_study(study, draws), Path(out).expanduser(), threads, overwrite, lambda *_: None)
    for message in outcome.warnings:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return {name: table.reset_index(drop=True) for section in outcome.sections for name, table in section.csv.items()}


def run(plan: Plan, out: Path, threads: int | None, overwrite: bool, progress: Progress) -> Outcome:
    threads = thread_count(threads)
    check_space(plan, out)
    with claimed(out) as directory:
        if not overwrite:
            directory.refuse_results(_stems(plan.file))
        write_ensemble(plan, directory.ensemble, threads, progress)
        directory.clear_derived()
        return _analyse(directory.ensemble, directory, threads, progress)


def analyse(path: Path, threads: int | None, overwrite: bool, progress: Progress) -> Outcome:
    threads = thread_count(threads)
    with open_ensemble(path) as ensemble:
        path, study = ensemble.path, stored_study(*stored_document(ensemble, "study"))
    if path.name != FILE_NAME and path.with_name(FILE_NAME).exists():
        raise InputError(f"{path}: its results would replace those of the {FILE_NAME} beside it.\nMove it elsewhere.")
    with claimed(path.parent) as directory:
        if not overwrite:
            directory.refuse_results(_stems(study), spare_own=True)
        return _analyse(path, directory, threads, progress)


def _stems(study: StudyFile) -> list[str]:
    """How the names of the study's tables and figures begin."""
    return ["outputs", "failed", *wanted_analyses(study)]


def _analyse(path: Path, directory: Directory, threads: int, progress: Progress) -> Outcome:
    progress("Analysing", 0, 0)
    # pandas and Matplotlib take a second to import, which bad input should not have to wait for.
    from odesweep.studies import overview
    from odesweep.studies.report import write_results

    with open_ensemble(path) as ensemble:
        sections, place = stored_document(ensemble, "study")
        study = stored_study(sections, place)
        subject = Subject(ensemble, study, study.stepping(place), progress)
        findings = [overview.draws(subject), overview.outputs(subject)]
        # One BLAS thread, so that sums do not depend on the number of threads.
        with ThreadPoolExecutor(threads) as pool, threadpool_limits(1, "blas"):
            for name, settings in wanted_analyses(study).items():
                findings.append(analysis_module(name, "study").analyse(subject, settings, pool))
        findings.append(overview.what_was_run(subject))
        messages = ensemble.attrs["warnings"].splitlines()
        messages += [message for section in findings for message in section.warnings]
        directory.clear_derived()
        write_results(subject, findings, messages, directory)
        return Outcome(directory.path, ensemble.draws, int((~ensemble.ok).sum()), findings, messages)
