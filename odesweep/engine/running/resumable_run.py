"""Solves the draws that a directory still lacks, and puts all of them into one ensemble file."""

import json
import platform
import shutil
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from odesweep.engine.inference.posterior import Sample
from odesweep.engine.machine.chunks import ChunkSizer, Workers, interruptibly
from odesweep.engine.machine.resources import size_text
from odesweep.engine.machine.safe_writes import writing
from odesweep.engine.running import posterior_run
from odesweep.engine.running.chunk_solver import Assignment, ChunkSolver, Target
from odesweep.engine.running.inheritance import Inheritance
from odesweep.engine.storage import checksums
from odesweep.engine.storage.checkpoints import (
    FOLDER,
    WHOLE,
    Checkpoint,
    InTurn,
    PackedChunk,
    Places,
    Shard,
    checkpoints_in,
    current,
)
from odesweep.engine.storage.compression import compress
from odesweep.engine.storage.file_layout import FILE_NAME, FileLayout
from odesweep.engine.storage.reader import open_ensemble, verify
from odesweep.engine.study.fingerprint import StudyText
from odesweep.engine.study.plan import Plan
from odesweep.errors import listing

Progress = Callable[[str, int, int], None]  # a stage, how much of it is done, and its total or 0


@dataclass
class Survey:
    """What is saved of a range of draws."""

    draws: range
    gaps: list[range] = field(default_factory=list)
    statuses: Counter[int] = field(default_factory=Counter)
    makers: set[tuple[str, str]] = field(default_factory=set)
    damaged: set[str] = field(default_factory=set)  # parts in which data for the gaps failed their checksum
    resumed: int = 0  # draws that were there before this run

    @property
    def done(self) -> int:
        return self.statuses.total()

    @property
    def failed(self) -> int:
        return self.done - self.statuses[0]

    def count(self, packed: PackedChunk, wanted: range) -> None:
        status = packed.status[wanted.start - packed.draws.start : wanted.stop - packed.draws.start]
        self.statuses.update(dict(enumerate(np.bincount(status).tolist())))
        self.makers.add(packed.maker)


class ResumableRun:
    """One study's parts in one directory."""

    def __init__(self, plan: Plan, directory: Path, progress: Progress) -> None:
        self.plan, self.directory, self.progress = plan, directory, progress
        self.layout, self.study_text = FileLayout(plan), StudyText.of(plan)
        self._digest = self.study_text.digest()
        self._compared: dict[StudyText, list[str]] = {}
        self._sample: Sample | None = None
        self.inheritance: Inheritance | None = None
        self._other_hosts = False  # whether ranks on other nodes wrote to the file, which not every disk gets right
        self.replaces: list[str] = []  # the parts of other studies that are to go once this one is whole

    def strangers(self, replaced_too: bool = False) -> list[tuple[Checkpoint, list[str]]]:
        """The parts that hold draws of another study, each with what differs. Some are already being replaced."""
        others = [
            checkpoint
            for checkpoint in checkpoints_in(self.directory)
            if checkpoint.digest != self._digest and checkpoint.entries
        ]
        if others and not replaced_too:  # only then are all the ledgers read
            live = {checkpoint.path for checkpoint in current(checkpoints_in(self.directory))}
            others = [checkpoint for checkpoint in others if checkpoint.path in live]
        return [(checkpoint, changes) for checkpoint in others if (changes := self._changes(checkpoint))]

    def checkpoints(self, draws: range) -> list[Checkpoint]:
        """This study's parts that may hold some of these draws."""
        near = [
            checkpoint
            for checkpoint in checkpoints_in(self.directory)
            if _overlap(checkpoint.shard.draws(self.plan.draws), draws)
        ]
        return [
            checkpoint
            for checkpoint in near
            if checkpoint.digest == self._digest or (checkpoint.header and not self._changes(checkpoint))
        ]

    def _changes(self, checkpoint: Checkpoint) -> list[str]:
        if checkpoint.study_text not in self._compared:
            self._compared[checkpoint.study_text] = self.study_text.changes(checkpoint.study_text, checkpoint.path)
        return self._compared[checkpoint.study_text]

    def check_space(self, shard: Shard) -> None:
        existing = next(
            path for path in (self.directory.absolute(), *self.directory.absolute().parents) if path.exists()
        )
        draws = shard.draws(self.plan.draws)
        saved = sum(
            len(entry.draws)
            for checkpoint in self.checkpoints(draws)
            if checkpoint.shard == shard
            for entry in checkpoint.entries
        )
        needed, free = (len(draws) - saved) * self.layout.bytes_a_draw, shutil.disk_usage(existing).free
        if needed > free:
            raise (self.plan.place / "design" / "draws").error(
                f"{len(draws) - saved:,} draws need {size_text(needed)}, and {existing} has {size_text(free)} free",
                "Free some space, use fewer draws, keep fewer trajectories or times, or write to a larger disk.",
            )

    def claims_all(self) -> bool:
        """Whether the ledgers list every draw. No data are read."""
        reach = 0
        for draws in sorted(
            (e.draws for checkpoint in self.checkpoints(range(self.plan.draws)) for e in checkpoint.entries),
            key=lambda draws: draws.start,
        ):
            reach = max(reach, draws.stop) if draws.start <= reach else reach
        return reach == self.plan.draws

    def survey(self, draws: range, into: tuple[Checkpoint, Callable[[PackedChunk], None]] | None = None) -> Survey:
        """Read and check what is saved, and copy it `into` a part. Where parts overlap, each draw counts once."""
        entries = [entry for checkpoint in self.checkpoints(draws) for entry in checkpoint.entries]
        survey, reach, unsound = Survey(draws), draws.start, []
        for entry in sorted(entries, key=lambda entry: (entry.draws.start, entry.checkpoint.shard != WHOLE)):
            if not (wanted := _overlap(entry.draws, range(reach, draws.stop))):
                continue
            self.progress("Checking saved draws", reach - draws.start, len(draws))
            if (packed := entry.read()) is None:
                unsound.append(entry)
                continue
            if into and entry.checkpoint.path != into[0].path:
                into[1](packed)
            survey.gaps.append(range(reach, wanted.start))
            survey.count(packed, wanted)
            reach = wanted.stop
        survey.gaps = [gap for gap in (*survey.gaps, range(reach, draws.stop)) if gap]
        survey.damaged = {e.checkpoint.path.name for e in unsound if any(_overlap(e.draws, gap) for gap in survey.gaps)}
        survey.resumed = survey.done
        return survey

    def solve_shard(self, shard: Shard, workers: Workers) -> Survey:
        survey = self.survey(shard.draws(self.plan.draws))
        checkpoint = Checkpoint.new(self.directory, shard, self.study_text)
        # With nothing to solve, an empty part still tells the merge of the latest analyses and number of shards.
        latest = max(
            (each for each in self.checkpoints(survey.draws) if each.header),
            key=lambda each: each.header["began"],
            default=None,
        )
        if survey.gaps or self.replaces or not latest or (latest.study_text, latest.shard) != (self.study_text, shard):
            places = InTurn(survey.draws.start, self.layout.bytes_a_draw)
            with (
                writing(checkpoint.path),
                self._writer(checkpoint, places) as save,
            ):
                if survey.gaps:
                    self._solve(survey, workers, save, Target(str(checkpoint.data.absolute()), places))
        return survey

    def assemble(self, workers: Workers, solve: bool = True) -> tuple[Path | None, Survey]:
        """Gives the whole file, still among the parts; or None if draws are missing and may not be solved."""
        places, unfinished = self.layout.sketch()[1], Checkpoint.new(self.directory, WHOLE, self.study_text)
        with writing(self.directory / FILE_NAME):
            # An unfinished file is taken over by renaming it. Should its run be alive, that one cannot finish it too.
            earlier = [
                checkpoint
                for checkpoint in self.checkpoints(range(self.plan.draws))
                if checkpoint.header.get("places") == places.digest
            ]
            if earlier:
                with suppress(FileNotFoundError):
                    max(earlier, key=lambda checkpoint: len(checkpoint.entries)).path.rename(unfinished.path)
            with self._writer(unfinished, places) as save:
                survey = self.survey(range(self.plan.draws), (unfinished, save))
                if self.inheritance:
                    self._inherit(self.inheritance, survey, save)
                if survey.gaps and not solve:
                    return None, survey
                if survey.gaps:
                    self._solve(survey, workers, save, Target(str(unfinished.data.absolute()), None))
            if self._other_hosts and (lost := self.survey(survey.draws).gaps):
                fault = f"draws from {lost[0].start:,} on were not stored as their ranks wrote them"
                raise OSError(
                    f"{unfinished.data}: {fault}.\nThe same command solves them again. If it recurs, use shards."
                )
            attributes = self._provenance(survey)
            if self.plan.posterior:
                facts = self.inheritance.posterior if self.inheritance else json.dumps(self._posterior(workers).facts)
                attributes |= {"design": "posterior", "posterior": facts}
            sketch, final_places = self.layout.sketch(attributes)
            if final_places.digest != places.digest or places.overlap(sketch.extents):
                fault = f"HDF5 {h5py.version.hdf5_version} would put its own structures where the draws are"
                raise OSError(f"{self.directory}: {fault}.\nThe draws are safe. Carry on with another release of h5py.")
            sketch.copy_onto(finished := unfinished.data)
            if self.layout.tables and self.plan.file.keep.compression == "gzip":
                show, finished = partial(self.progress, "Compressing tiles"), unfinished.path / "compressed"
                compress(self.layout, unfinished.data, finished, attributes, workers.threads, show)
            checksums.seal(finished, partial(self.progress, "Adding checksums"))
            return finished, survey

    def remove_checkpoints(self) -> None:
        """Those that it replaces go first, since only its own say that they may."""
        for checkpoint in (
            checkpoint for checkpoint in checkpoints_in(self.directory) if checkpoint.path.name in self.replaces
        ):
            checkpoint.remove()
        for checkpoint in checkpoints_in(self.directory):
            if checkpoint.digest == self._digest or not (checkpoint.entries and self._changes(checkpoint)):
                checkpoint.remove()
        for folder in (self.directory / FOLDER).glob(posterior_run.FOLDERS):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            (self.directory / FOLDER).rmdir()

    def _writer(self, checkpoint: Checkpoint, places: Places) -> AbstractContextManager[Callable[[PackedChunk], None]]:
        return checkpoint.writer(self.study_text, places, self.replaces, adds=bool(self.inheritance))

    def _posterior(self, workers: Workers) -> Sample:
        assert self.plan.posterior
        if not self._sample:
            folder = self.directory / FOLDER / posterior_run.FOLDERS.replace("*", self._digest)
            self._sample = posterior_run.sampled(self.plan.posterior, folder, workers.threads, self.progress)
        return self._sample

    def _solve(self, survey: Survey, workers: Workers, save: Callable[[PackedChunk], None], target: Target) -> None:
        if self.inheritance:
            self._inherit(self.inheritance, survey, save)
        if not survey.gaps:
            return
        assignment = Assignment(self.study_text)
        if self.plan.posterior:
            sample = self._posterior(workers)
            self.plan.sampler.whole = sample.columns
            assignment = Assignment(
                self.study_text, tuple((x, y.astype("<f8").tobytes()) for x, y in sample.columns.items())
            )
        self.progress("Compiling", 0, 0)
        solver = interruptibly(ChunkSolver, self.plan) if workers.local else None
        sizer = ChunkSizer(survey.gaps, self.layout.values_a_draw, workers)

        def use(packed: PackedChunk) -> None:
            save(packed)
            self._other_hosts |= packed.written_on not in ("", platform.node())
            survey.count(packed, packed.draws)
            sizer.note(len(packed.draws), packed.seconds)
            self.progress("Solving draws", survey.done, len(survey.draws))

        self.progress("Solving draws", survey.done, len(survey.draws))
        workers.run(
            solver and solver.solve, sizer, use, solver.cancel if solver else lambda: None, (assignment, target)
        )
        survey.gaps, survey.damaged = [], set()

    def _inherit(self, inheritance: Inheritance, survey: Survey, save: Callable[[PackedChunk], None]) -> None:
        old = range(inheritance.draws)
        if wanted := [part for gap in survey.gaps if (part := _overlap(gap, old))]:
            with open_ensemble(inheritance.path) as ensemble:
                verify(ensemble, self.progress)  # or the new checksums would vouch for old damage
                for packed in (each for part in wanted for each in inheritance.chunks(ensemble, self.layout, part)):
                    save(packed)
                    survey.count(packed, packed.draws)
                    survey.resumed += len(packed.draws)
                    self.progress("Copying draws", survey.done, len(survey.draws))
        survey.gaps = [part for gap in survey.gaps if (part := range(max(gap.start, old.stop), gap.stop))]

    def _provenance(self, survey: Survey) -> dict[str, Any]:
        cpus = sorted({name for cpu, _ in survey.makers for name in cpu.split(", ")})
        releases = sorted({release for _, release in survey.makers})
        versions: dict[str, str] = {}
        for name, number in dict.fromkeys(tuple(item.split()) for release in releases for item in release.split(", ")):
            versions[name] = f"{versions[name]} and {number}" if name in versions else number
        mixed = [f"on different CPU types ({listing(cpus)})"] * (len(cpus) > 1)
        mixed += [f"by {name} {numbers}" for name, numbers in versions.items() if " and " in numbers]
        note = f"The draws were solved {listing(mixed)}, so a repeat can differ by up to about the tolerance."
        versions |= {"h5py": h5py.__version__, "hdf5": h5py.version.hdf5_version, "python": platform.python_version()}
        return {
            **self.study_text._asdict(),
            "design": self.plan.file.design.method,
            "draws": self.plan.draws,
            "seed": self.plan.seed,
            "warnings": "\n".join(self.plan.warnings + [note] * bool(mixed)),
            "versions": json.dumps(versions),
            "cpu": ", ".join(cpus),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
        }


def _overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))
