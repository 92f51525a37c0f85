"""Solves the draws that a directory still lacks, and puts all of them into one ensemble file."""

import json
import platform
import shutil
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from odesweep.engine.chunks import Pacer, run_chunks
from odesweep.engine.compression import compress
from odesweep.engine.draft import writing
from odesweep.engine.layout import FILE_NAME, Layout
from odesweep.engine.parts import FOLDER, WHOLE, Part, Piece, Shard, parts_in
from odesweep.engine.plan import Plan
from odesweep.engine.recipe import Recipe
from odesweep.engine.resources import size_text
from odesweep.engine.workers import Team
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

    def count(self, piece: Piece, wanted: range) -> None:
        status = piece.status[wanted.start - piece.draws.start : wanted.stop - piece.draws.start]
        self.statuses.update(dict(enumerate(np.bincount(status).tolist())))
        self.makers.add(piece.maker)


class Store:
    """One study's parts in one directory."""

    def __init__(self, plan: Plan, directory: Path, progress: Progress) -> None:
        self.plan, self.directory, self.progress = plan, directory, progress
        self.layout, self.recipe = Layout(plan), Recipe.of(plan)
        self._digest = self.recipe.digest()
        self._compared: dict[Recipe, list[str]] = {}

    def strangers(self) -> list[tuple[Part, list[str]]]:
        """The parts that hold draws of another study, each with what differs."""
        others = [part for part in parts_in(self.directory) if part.digest != self._digest and part.entries]
        return [(part, changes) for part in others if (changes := self._changes(part))]

    def parts(self, draws: range) -> list[Part]:
        """This study's parts that may hold some of these draws."""
        near = [part for part in parts_in(self.directory) if _overlap(part.shard.draws(self.plan.draws), draws)]
        return [part for part in near if part.digest == self._digest or (part.header and not self._changes(part))]

    def _changes(self, part: Part) -> list[str]:
        if part.recipe not in self._compared:
            self._compared[part.recipe] = self.recipe.changes(part.recipe, part.path)
        return self._compared[part.recipe]

    def check_space(self, shard: Shard) -> None:
        existing = next(
            path for path in (self.directory.absolute(), *self.directory.absolute().parents) if path.exists()
        )
        draws = shard.draws(self.plan.draws)
        saved = sum(len(entry.draws) for part in self.parts(draws) if part.shard == shard for entry in part.entries)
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
            (e.draws for part in self.parts(range(self.plan.draws)) for e in part.entries),
            key=lambda draws: draws.start,
        ):
            reach = max(reach, draws.stop) if draws.start <= reach else reach
        return reach == self.plan.draws

    def survey(self, draws: range, into: tuple[Part, Callable[[Piece], None]] | None = None) -> Survey:
        """Read and check what is saved, and copy it `into` a part. Where parts overlap, each draw counts once."""
        entries = [entry for part in self.parts(draws) for entry in part.entries]
        survey, reach, unsound = Survey(draws), draws.start, []
        for entry in sorted(entries, key=lambda entry: (entry.draws.start, entry.part.shard != WHOLE)):
            if not (wanted := _overlap(entry.draws, range(reach, draws.stop))):
                continue
            self.progress("Checking saved draws", reach - draws.start, len(draws))
            if (piece := entry.read()) is None:
                unsound.append(entry)
                continue
            if into and entry.part.path != into[0].path:
                into[1](piece)
            survey.gaps.append(range(reach, wanted.start))
            survey.count(piece, wanted)
            reach = wanted.stop
        survey.gaps = [gap for gap in (*survey.gaps, range(reach, draws.stop)) if gap]
        survey.damaged = {e.part.path.name for e in unsound if any(_overlap(e.draws, gap) for gap in survey.gaps)}
        survey.resumed = survey.done
        return survey

    def solve_shard(self, shard: Shard, team: Team) -> Survey:
        survey, part = self.survey(shard.draws(self.plan.draws)), Part.new(self.directory, shard, self.recipe)
        # With nothing to solve, an empty part still tells the merge of the latest analyses and number of shards.
        latest = max(
            (each for each in self.parts(survey.draws) if each.header),
            key=lambda each: each.header["began"],
            default=None,
        )
        if survey.gaps or not latest or (latest.recipe, latest.shard) != (self.recipe, shard):
            with writing(part.path), part.writer(self.recipe) as save:
                if survey.gaps:
                    self._solve(survey, team, save)
        return survey

    def assemble(self, team: Team, solve: bool = True) -> tuple[Path | None, Survey]:
        """Gives the whole file, still among the parts; or None if draws are missing and may not be solved."""
        places, draft = self.layout.sketch()[1], Part.new(self.directory, WHOLE, self.recipe)
        with writing(self.directory / FILE_NAME):
            # An unfinished file is taken over by renaming it. Should its run be alive, that one cannot finish it too.
            drafts = [part for part in self.parts(range(self.plan.draws)) if part.header.get("places") == places.digest]
            if drafts:
                with suppress(FileNotFoundError):
                    max(drafts, key=lambda part: len(part.entries)).path.rename(draft.path)
            with draft.writer(self.recipe, places) as save:
                survey = self.survey(range(self.plan.draws), (draft, save))
                if survey.gaps and not solve:
                    return None, survey
                if survey.gaps:
                    self._solve(survey, team, save)
            attributes = self._provenance(survey)
            sketch, final_places = self.layout.sketch(attributes)
            assert final_places.digest == places.digest
            sketch.copy_onto(draft.data)
            if not (self.layout.tables and self.plan.file.keep.compression == "gzip"):
                return draft.data, survey
            show = partial(self.progress, "Compressing tiles")
            compress(self.layout, draft.data, draft.path / "compressed", attributes, team.threads, show)
            return draft.path / "compressed", survey

    def remove_parts(self) -> None:
        for part in parts_in(self.directory):
            if part.digest == self._digest or not (part.entries and self._changes(part)):
                part.remove()
        with suppress(OSError):
            (self.directory / FOLDER).rmdir()

    def _solve(self, survey: Survey, team: Team, save: Callable[[Piece], None]) -> None:
        self.progress("Compiling", 0, 0)
        with team.crews(self.plan) as crews:
            pacer = Pacer(survey.gaps, self.layout.values_a_draw, team.threads, crews)

            def use(piece: Piece) -> None:
                save(piece)
                survey.count(piece, piece.draws)
                pacer.note(len(piece.draws), piece.seconds)
                self.progress("Solving draws", survey.done, len(survey.draws))

            self.progress("Solving draws", survey.done, len(survey.draws))
            run_chunks(crews, iter(pacer), use)
        survey.gaps, survey.damaged = [], set()

    def _provenance(self, survey: Survey) -> dict[str, Any]:
        cpus, releases = (sorted(set(each)) for each in zip(*survey.makers, strict=True))
        versions: dict[str, str] = {}
        for name, number in dict.fromkeys(tuple(item.split()) for release in releases for item in release.split(", ")):
            versions[name] = f"{versions[name]} and {number}" if name in versions else number
        mixed = [f"on different CPU types ({listing(cpus)})"] * (len(cpus) > 1)
        mixed += [f"by {name} {numbers}" for name, numbers in versions.items() if " and " in numbers]
        note = f"The draws were solved {listing(mixed)}, so a repeat can differ by up to about the tolerance."
        versions |= {"h5py": h5py.__version__, "hdf5": h5py.version.hdf5_version, "python": platform.python_version()}
        return {
            **self.recipe._asdict(),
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
