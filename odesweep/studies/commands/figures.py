"""`odesweep.figures`: a study's figures as Matplotlib objects."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from matplotlib.figure import Figure

from odesweep.engine.columns.column import Mapper
from odesweep.engine.machine import notebook
from odesweep.engine.machine.chunks import Workers
from odesweep.engine.machine.resources import thread_count
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import validate
from odesweep.engine.storage.reader import open_ensemble, verify
from odesweep.errors import listing, suggest
from odesweep.studies.commands.analyze import findings_of, planned, section_names, subject_of
from odesweep.studies.commands.chapters.settings import chapter_directory
from odesweep.studies.commands.loading import unknown_labels, wanted_analyses
from odesweep.studies.reporting.directory import SCRATCH, Directory, file_stem
from odesweep.studies.reporting.drawing.rendering import figure_of
from odesweep.studies.reporting.drawing.settings import Settings, check_label, read_style
from odesweep.studies.reporting.findings import Plot
from odesweep.studies.reporting.groups import gather
from odesweep.studies.reporting.look import look_of


class Figures(Mapping[str, Figure]):
    """Looking one up repeats only the analysis that it belongs to, once. Each lookup draws a new Figure."""

    def __init__(self, path: Path, changes: Settings, threads: int) -> None:
        self._ensemble, self._threads = open_ensemble(path), threads  # it stays open, since drawing reads it
        self._plan = plan = planned(self._ensemble)
        self._folder = self._ensemble.path.parent
        look = look_of(plan)
        style = look.style if changes.style is None else changes.style
        self._look = replace(look, style=style, labels={**look.labels, **changes.labels})
        self._sections = [
            "outputs",
            *(name for name in wanted_analyses(plan.file) if name != "chapters"),
            "trajectories",
        ]
        self._plots = dict[str, dict[str, Plot]]()  # by section, and then by the name of its files
        folders = (chapter_directory(self._folder, name) for name in getattr(plan.file, "chapters", None) or ())
        self._chapters = {each.name: Figures(each, changes, threads) for each in folders}

    def _of(self, section: str) -> dict[str, Plot]:
        if section not in self._plots:
            # A large analysis sorts on disk, and the results' own has the most room.
            scratch = TemporaryDirectory(
                prefix=SCRATCH, dir=self._folder.absolute() if os.access(self._folder, os.W_OK) else None
            )
            with scratch, notebook.progress("Analysing") as progress:
                if not self._plots:
                    verify(self._ensemble, progress)
                subject = subject_of(self._ensemble, Mapper(Workers(self._threads), scratch.name), False, progress)
                found = findings_of(subject, [section] if section in section_names(subject) else [])
            plots = dict[str, Plot]()
            for item in (x for each in found.values() for x in gather(each, subject.arrays).items):
                plots |= {file_stem(item.name, plots): item} if isinstance(item, Plot) else {}
            self._plots[section] = plots
        return self._plots[section]

    def _names(self) -> list[str]:
        """As the last analysis listed them, if it finished."""
        directory = Directory(self._folder)
        if directory.report.exists() and directory.ensemble == self._ensemble.path and (files := directory.derived()):
            own = [name[:-4] for name in files if name.endswith((".png", ".pdf", ".svg"))]
        else:
            own = [name for section in self._sections for name in self._of(section)]
        return [*dict.fromkeys(own), *(f"{key}/{name}" for key, each in self._chapters.items() for name in each)]

    def __getitem__(self, name: str) -> Figure:
        chapter, _, rest = str(name).partition("/")
        if rest and chapter in self._chapters:
            return self._chapters[chapter][rest]
        key, section = re.sub(r"\.(png|pdf|svg)$", "", str(name)), str(name).partition("-")[0]
        if section not in self._sections or key not in self._of(section):
            raise KeyError(f"There is no figure {name}. {suggest(key, self) if len(self) else 'This study has none.'}")
        return figure_of(self._of(section)[key], self._look)

    def __contains__(self, name: object) -> bool:
        return name in self._names()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __repr__(self) -> str:
        return f"<Figures of {str(self._folder)!r}: {listing(self, 100) or 'none'}>"


def figures(
    path: str | os.PathLike[str],
    *,
    style: Any = None,
    labels: Mapping[str, str] | None = None,
    threads: int | None = None,
) -> Figures:
    """The figures of a finished study, by the names of their files, each as a Matplotlib Figure.

    A chapter's are named as in "chapter-NAME/r0-matrix". `style` and `labels` are as in a study's [figures] section,
    and take the place of its own. A figure is made when it is asked for, and nothing is written.
    """
    place = Place("figures()")
    changes = validate(Settings, {"labels": labels or {}}, place)
    for name, label in changes.labels.items():
        check_label(label, place / "labels" / name)
    if style is not None:
        changes = changes.model_copy(update={"style": read_style(style, Path(), place / "style")})
    found = Figures(Path(path), changes, thread_count(threads))
    for name in unknown_labels(found._plan, changes.labels):
        raise (place / "labels" / name).error(f"the study has no name {name[:60]!r}", "Check its spelling.")
    return found
