"""Analyses a stored ensemble, and writes the results beside it."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from odesweep.engine.columns.column import Mapper
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.running.resumable_run import Progress
from odesweep.engine.storage.file_layout import FILE_NAME
from odesweep.engine.storage.reader import Ensemble, open_ensemble, verify
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import InputError
from odesweep.studies.analyses.accuracy.settings import Settings as Accuracy
from odesweep.studies.analyses.select.settings import selected
from odesweep.studies.commands.loading import (
    ABOUT_THE_DRAWS,
    analysis_module,
    check_memory,
    latest_text,
    only_chapters,
    stored_study,
    wanted_analyses,
)
from odesweep.studies.reporting.directory import SCRATCH, Directory, claimed
from odesweep.studies.reporting.findings import Findings, Outcome
from odesweep.studies.reporting.subject import Subject


def analyse(path: Path, workers: Workers, overwrite: bool, progress: Progress) -> Outcome:
    with open_ensemble(path) as ensemble:
        path = ensemble.path
        study = planned(ensemble).file
    if path.name != FILE_NAME and path.with_name(FILE_NAME).exists():
        raise InputError(f"{path}: its results would replace those of the {FILE_NAME} beside it.\nMove it elsewhere.")
    with claimed(path.parent) as directory:
        if not overwrite:
            directory.refuse_results(stems(study), spare_own=True)
        return analyse_in(directory, path, workers, overwrite, progress)


def stems(study: StudyFile) -> list[str]:
    """How the names of the study's tables and figures begin."""
    return ["outputs", "failed", "trajectories", "accuracy", *wanted_analyses(study)]


def planned(ensemble: Ensemble) -> Plan:
    sections, place = latest_text(ensemble).sections(ensemble.path)
    study = stored_study(sections, place)
    check_memory(study, place)
    return Plan(study, sections["model"], place)


def analyse_in(
    directory: Directory, path: Path, workers: Workers, overwrite: bool, progress: Progress, sealed_now: bool = False
) -> Outcome:
    """A file is checked against its checksums, unless those have just been taken from it."""
    progress("Analysing", 0, 0)
    # pandas and Matplotlib take a second to import, which bad input should not have to wait for.
    from odesweep.studies.analyses.accuracy import analysis as accuracy
    from odesweep.studies.reporting import groups, overview
    from odesweep.studies.reporting.report import write_results

    with open_ensemble(path) as ensemble, TemporaryDirectory(prefix=SCRATCH, dir=directory.path.absolute()) as scratch:
        if not sealed_now:
            verify(ensemble, progress)
        subject = subject_of(ensemble, Mapper(workers, scratch), overwrite, progress)
        found = findings_of(subject, section_names(subject))
        # Those that say what the draws are come before their results.
        first = [found.pop(name) for name in (*ABOUT_THE_DRAWS, "outputs", "trajectories") if name in found]
        findings = [overview.draws(subject), *first, *found.values()]
        findings.append(accuracy.analyse(subject, getattr(subject.study, "accuracy", None) or Accuracy()))
        findings.append(overview.what_was_run(subject, {x: y for each in findings for x, y in each.fitted.items()}))
        if only_chapters(subject.study):
            findings = [section for section in findings if section.chapters]
        findings = [groups.gather(section, subject.arrays) for section in findings]
        messages = ensemble.attrs["warnings"].splitlines()
        messages += [message for section in findings for message in section.warnings]
        messages = groups.sentences(messages)
        directory.clear_derived()
        return write_results(subject, findings, messages, directory)


def subject_of(ensemble: Ensemble, mapper: Mapper, overwrite: bool, progress: Progress) -> Subject:
    subject = Subject(ensemble, planned(ensemble), progress, mapper, overwrite)
    selection = getattr(subject.study, "select", None)
    return replace(subject, selected=selected(subject, selection)) if selection is not None else subject


def section_names(subject: Subject) -> list[str]:
    """With no draws left, only those run that say what the draws are. Trajectories reuse what [bands] has sorted."""
    wanted = (name for name in wanted_analyses(subject.study) if name in ABOUT_THE_DRAWS or subject.usable.any())
    return ["outputs", *wanted, "trajectories"]


def findings_of(subject: Subject, names: Iterable[str]) -> dict[str, Findings]:
    from odesweep.studies.reporting import overview, spreads

    def find(name: str) -> Findings:
        if name in ("outputs", "trajectories"):
            return overview.outputs(subject) if name == "outputs" else spreads.trajectories(subject, pool)
        return analysis_module(name, "analysis").analyse(subject, getattr(subject.study, name), pool)

    # One BLAS thread, so that sums do not depend on the number of threads.
    with ThreadPoolExecutor(subject.threads) as pool, threadpool_limits(1, "blas"):
        return {name: find(name) for name in names}
