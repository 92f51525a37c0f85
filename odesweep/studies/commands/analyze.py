"""Analyses a stored ensemble, and writes the results beside it."""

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
from odesweep.studies.reporting.findings import Outcome
from odesweep.studies.reporting.subject import Subject


def analyse(path: Path, workers: Workers, overwrite: bool, progress: Progress) -> Outcome:
    with open_ensemble(path) as ensemble:
        path = ensemble.path
        study = _planned(ensemble).file
    if path.name != FILE_NAME and path.with_name(FILE_NAME).exists():
        raise InputError(f"{path}: its results would replace those of the {FILE_NAME} beside it.\nMove it elsewhere.")
    with claimed(path.parent) as directory:
        if not overwrite:
            directory.refuse_results(stems(study), spare_own=True)
        return analyse_in(directory, path, workers, overwrite, progress)


def stems(study: StudyFile) -> list[str]:
    """How the names of the study's tables and figures begin."""
    return ["outputs", "failed", "trajectories", "accuracy", *wanted_analyses(study)]


def _planned(ensemble: Ensemble) -> Plan:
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
    from odesweep.studies.reporting import groups, overview, spreads
    from odesweep.studies.reporting.report import write_results

    with open_ensemble(path) as ensemble, TemporaryDirectory(prefix=SCRATCH, dir=directory.path.absolute()) as scratch:
        if not sealed_now:
            verify(ensemble, progress)
        subject = Subject(ensemble, _planned(ensemble), progress, Mapper(workers, scratch), overwrite)
        wanted = wanted_analyses(subject.study)
        if "select" in wanted:
            subject = replace(subject, selected=selected(subject, wanted["select"]))
        findings = [overview.draws(subject), overview.outputs(subject)]
        # One BLAS thread, so that sums do not depend on the number of threads.
        with ThreadPoolExecutor(workers.threads) as pool, threadpool_limits(1, "blas"):
            # Those that say what the draws are come before their results. With no draws left, the rest cannot run.
            found = {
                name: analysis_module(name, "analysis").analyse(subject, settings, pool)
                for name, settings in wanted.items()
                if name in ABOUT_THE_DRAWS or subject.usable.any()
            }
            findings[1:1] = [found.pop(name) for name in ABOUT_THE_DRAWS if name in found]
            findings += [spreads.trajectories(subject, pool), *found.values()]
            findings.append(accuracy.analyse(subject, getattr(subject.study, "accuracy", None) or Accuracy()))
        findings.append(overview.what_was_run(subject, {x: y for each in findings for x, y in each.fitted.items()}))
        if only_chapters(subject.study):
            findings = [section for section in findings if section.chapters]
        arrays = subject.plan.model.system.names.arrays | subject.plan.draw_solver.outputs.names.arrays
        findings = [groups.gather(section, arrays) for section in findings]
        messages = ensemble.attrs["warnings"].splitlines()
        messages += [message for section in findings for message in section.warnings]
        messages = groups.sentences(messages)
        directory.clear_derived()
        return write_results(subject, findings, messages, directory)
