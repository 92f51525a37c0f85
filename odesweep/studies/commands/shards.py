"""Says what a directory holds of a study, and merges its shards."""

import shlex
from bisect import bisect_right
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from odesweep.engine.compute.diagnostics import status_counts
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.running.resumable_run import Progress, ResumableRun, Survey
from odesweep.engine.storage.checkpoints import FOLDER, WHOLE, Checkpoint, Shard, checkpoints_in, current
from odesweep.engine.storage.reader import open_ensemble, stored_text, verify
from odesweep.engine.study.fingerprint import StudyText
from odesweep.errors import InputError, counted, listing
from odesweep.kernels.status import EXPLANATIONS
from odesweep.studies.commands import slurm
from odesweep.studies.commands.analyze import analyse, analyse_in
from odesweep.studies.commands.loading import load_study, plan_study
from odesweep.studies.commands.run import admit, complete, different
from odesweep.studies.reporting.directory import Directory, claimed
from odesweep.studies.reporting.findings import Outcome

_NOTHING = "no draws are saved there.\nName the directory that `odesweep run` wrote to, once it has started."


def status(path: Path, verifying: bool, progress: Progress) -> list[str]:
    directory, lines = Directory(path), []
    if directory.ensemble.exists():
        with open_ensemble(path) as ensemble:
            lines.append(f"{directory.ensemble} is complete.")
            lines += _counts(ensemble.draws, dict(enumerate(status_counts(ensemble.status))), ensemble.attrs["cpu"])
            if verifying:
                sealed = verify(ensemble, progress)
                lines.append("  all checksums match" if sealed else "  not verified: a file this old has no checksums")
        lines.append(f"Open {directory.report}" if directory.report.exists() else _command("analyze", path))
    for chapter in sorted(path.glob("chapter-*/")):
        if (verifying and Directory(chapter).ensemble.exists()) or checkpoints_in(chapter):
            lines += status(chapter, verifying, progress)[:-1]  # its next step is this study's
    if (found := _study_in(path, progress)) is None:
        if not lines:
            raise InputError(f"{path}: {_NOTHING}")
        return lines
    resumable, shards = found
    survey = resumable.survey(range(resumable.plan.draws))
    lines.append(f"{path / FOLDER} holds the unfinished ensemble of {resumable.plan.file.name}.")
    lines += _counts(resumable.plan.draws, survey.statuses, listing(sorted({cpu for cpu, _ in survey.makers})))
    lines += [
        f"  {checkpoint.path.name} belongs to another study: {listing(why, 3)}"
        for checkpoint, why in resumable.strangers()
    ]
    return lines + (
        _to_rerun(survey, shards, path)
        if survey.gaps
        else [_command("merge", path) + " --overwrite" * directory.ensemble.exists()]
    )


def merge(path: Path, workers: Workers, overwrite: bool, progress: Progress) -> Outcome:
    if (found := _study_in(path, progress)) is None:
        if not Directory(path).ensemble.exists():
            raise InputError(f"{path}: {_NOTHING}")
        _refuse_older(path)
        return analyse(path, workers, overwrite, progress)
    resumable, shards = found
    with claimed(path) as directory:
        if strangers := resumable.strangers():
            names = listing(checkpoint.path.name for checkpoint, _ in strangers)
            remedy = f"The other shards agree. Delete {names} from {path / FOLDER}, and run that work again."
            raise different(strangers[0][0].path, strangers[0][1], remedy)
        if sealed_now := not admit(resumable, directory, overwrite) or (overwrite and directory.report.exists()):
            if resumable.inheritance or resumable.claims_all():
                resumable.check_space(WHOLE)
                survey = complete(resumable, directory, workers, solve=False)
            else:
                survey = resumable.survey(range(resumable.plan.draws))
            if survey.gaps:
                fault = f"{path}: {resumable.plan.draws - survey.done:,} of {resumable.plan.draws:,} draws are missing."
                raise InputError("\n".join([fault, *_to_rerun(survey, shards, path), "Then merge again."]))
        resumable.remove_checkpoints()
        return analyse_in(directory, directory.ensemble, workers, overwrite, progress, sealed_now)


def _study_in(path: Path, progress: Progress) -> tuple[ResumableRun, int] | None:
    """The study with the most saved draws, as its latest run gave it, and its number of shards."""
    studies: dict[str, list[Checkpoint]] = {}
    for checkpoint in current(checkpoints_in(path)):
        if checkpoint.header:
            studies.setdefault(checkpoint.digest, []).append(checkpoint)
    if not studies:
        return None
    checkpoints = max(
        studies.values(),
        key=lambda checkpoints: sum(len(entry.draws) for checkpoint in checkpoints for entry in checkpoint.entries),
    )
    checkpoints.sort(key=lambda checkpoint: -checkpoint.header["began"])
    plan = plan_study(*checkpoints[0].study_text.sections(checkpoints[0].path), Path())
    shards = slurm.shard_count(path) or next(
        (checkpoint.shard.of for checkpoint in checkpoints if checkpoint.shard.of > 1), 1
    )
    return ResumableRun(plan, path, progress), shards


def _refuse_older(path: Path) -> None:
    """If no task of an array saved anything, its merge must not report on the ensemble that it was to replace."""
    study, file = path / slurm.FOLDER / "study.toml", Directory(path).ensemble
    if study.exists() and study.stat().st_mtime >= file.stat().st_mtime:
        with open_ensemble(file) as ensemble:
            changes = StudyText.of(load_study(study)).changes(stored_text(ensemble), file)
        if changes:
            remedy = f"No shard of {study} has saved a draw. Look at the logs beside it, and submit it again."
            raise different(file, changes, remedy)


def _counts(draws: int, statuses: dict[int, int], cpus: str) -> list[str]:
    done = sum(statuses.values())
    failed = done - statuses.get(0, 0)
    lines = [f"  {counted(draws, 'draw')}: {done:,} done, {failed:,} of them failed, {draws - done:,} missing"]
    lines += [
        f"  {statuses[code]:,} with status {code.value}: {what}"
        for code, (what, _) in EXPLANATIONS.items()
        if statuses.get(code)
    ]
    return lines + [f"  solved on {cpus}"] * bool(done)


def _command(verb: str, path: Path) -> str:
    return f"Next: {shlex.join(['odesweep', verb, str(path)])}"


def _to_rerun(survey: Survey, shards: int, path: Path) -> list[str]:
    lines = [f"  damaged or cut short: {listing(sorted(survey.damaged))}"] * bool(survey.damaged)
    if shards == 1:
        return [
            *lines,
            "Unless the run is still going, repeat the same `odesweep run` or `extend` command to resume it.",
        ]
    starts = [Shard(i, shards).draws(len(survey.draws)).start for i in range(shards)]
    ends = [[bisect_right(starts, gap[end]) - 1 for end in (0, -1)] for gap in survey.gaps]
    numbers = sorted({i for first, last in ends for i in range(first, last + 1)})
    lines.append(
        f"Shards to run, unless still going: {_spans(numbers)} of {shards}, as in --shard {numbers[0]}/{shards}."
    )
    if (script := path / slurm.FOLDER / slurm.SUBMIT).exists():
        lines.append(f"On Slurm: {shlex.join(['bash', str(script), _spans(numbers)])}")
    return lines


def _spans(numbers: Sequence[int]) -> str:
    """As Slurm writes an array: 0,3-5."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
