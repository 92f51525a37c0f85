"""Runs a study into a directory, or one shard of it, carrying on from whatever is there."""

from __future__ import annotations

import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from odesweep.engine.draft import write_whole
from odesweep.engine.ensemble import open_ensemble, stored_recipe
from odesweep.engine.parts import WHOLE, Shard
from odesweep.engine.plan import Plan
from odesweep.engine.recipe import Recipe
from odesweep.engine.resources import thread_count
from odesweep.engine.store import Progress, Store, Survey
from odesweep.engine.workers import Team
from odesweep.errors import InputError, ResultWarning, listing
from odesweep.studies.analysis import analyse_in, stems
from odesweep.studies.directory import REPLACE, Directory, claimed, prepared
from odesweep.studies.findings import Outcome
from odesweep.studies.study import Reference, check_memory, load_study, refuse_only_chapters

if TYPE_CHECKING:
    import pandas as pd

MOST_CHANGES_SHOWN = 8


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
    team = Team(thread_count(threads)) if executor is None else Team.on(executor, thread_count(threads))
    outcome = run(load_study(study, draws), Path(out).expanduser(), team, overwrite, lambda *_: None)
    for message in outcome.all_warnings:
        warnings.warn(message, ResultWarning, stacklevel=2)
    return outcome.tables()


def run(plan: Plan, out: Path, team: Team, overwrite: bool, progress: Progress) -> Outcome:
    store = Store(plan, out, progress)
    check_memory(plan.file, plan.place)
    if not out.exists():
        store.check_space(WHOLE)
    with claimed(out) as directory:
        stored, survey = admit(store, directory, overwrite), None
        # Replacing is for finished results. A run that was killed while analysing carries on.
        if not stored or (overwrite and directory.report.exists()):
            store.check_space(WHOLE)
            survey = complete(store, directory, team)
        store.remove_parts()
        if stored and not survey:
            _note_analyses(store, directory, stored)
        outcome = analyse_in(directory, directory.ensemble, team.threads, overwrite, progress)
    if stored and not survey and (labels := store.recipe.changes(stored, directory.ensemble, labels=True)):
        note = f"The ensemble stays as it was stored, although {listing(labels)}. --overwrite solves it again."
        outcome = replace(outcome, warnings=[*outcome.warnings, note])
    return replace(outcome, resumed=survey.resumed if survey else plan.draws)


def run_shard(plan: Plan, out: Path, shard: Shard, team: Team, overwrite: bool, progress: Progress) -> Survey | None:
    """None if the directory already holds the whole ensemble."""
    refuse_only_chapters(plan.file, plan.place, "--shard")
    store = Store(plan, out, progress)
    if stored := admit(store, Directory(out), overwrite):
        _note_analyses(store, Directory(out), stored)
        return None
    store.check_space(shard)
    prepared(out)
    return store.solve_shard(shard, team)


def _note_analyses(store: Store, directory: Directory, stored: Recipe) -> None:
    if stored.study != store.recipe.study or directory.later_study.exists():
        write_whole(directory.later_study, store.recipe.study.encode())


def admit(store: Store, directory: Directory, overwrite: bool, clear: bool = True) -> Recipe | None:
    """Refuse or clear what is in the study's way. Gives the finished ensemble's recipe, if it is this study's."""
    stored = None
    if directory.ensemble.exists():
        try:
            with open_ensemble(directory.ensemble) as ensemble:
                recipe = stored_recipe(ensemble)
            if changes := store.recipe.changes(recipe, directory.ensemble):
                raise different(directory.ensemble, changes, f"Undo the change to carry on. {REPLACE}")
            stored = recipe
        except InputError:
            if not overwrite:
                raise
    for part, changes in store.strangers():
        if not overwrite:
            raise different(part.path, changes, f"Undo the change to carry on. {REPLACE}")
        if clear:
            part.remove()
    if not overwrite:
        directory.refuse_results(stems(store.plan.file), spare_own=directory.ensemble.exists())
    return stored


def different(where: Path, changes: list[str], remedy: str) -> InputError:
    lines = "".join(f"    {change}\n" for change in changes[:MOST_CHANGES_SHOWN])
    lines += f"    and {len(changes) - MOST_CHANGES_SHOWN} more\n" * (len(changes) > MOST_CHANGES_SHOWN)
    return InputError(f"{where}: this holds the draws of a different study.\n{lines}{remedy}")


def complete(store: Store, directory: Directory, team: Team, solve: bool = True) -> Survey:
    """Put the ensemble file in its place, unless the survey has gaps."""
    try:
        finished, survey = store.assemble(team, solve)
        if finished:
            directory.publish(finished)
    except FileNotFoundError:
        raise OSError(
            f"{directory.path}: another run took over this one's draws, or they were deleted.\n"
            "`odesweep status` shows what is there, and the same command carries on."
        ) from None
    return survey
