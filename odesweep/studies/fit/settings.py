"""Reads and checks the [fit] section of a study file."""

from pathlib import Path

import numpy as np

from odesweep.engine.document import Place
from odesweep.engine.model import Model
from odesweep.engine.plan import Plan, StudyFile
from odesweep.errors import suggest
from odesweep.studies.fit.data import inlined
from odesweep.studies.fit.problem import Fitting
from odesweep.studies.fit.schema import Settings

__all__ = ["Settings", "check", "loaded", "memory"]


def loaded(settings: Settings, file: StudyFile, model: Model, folder: Path, place: Place) -> Settings:
    return inlined(settings, model.system, file.time.start if file.time else 0.0, folder, place)


def check(plan: Plan, settings: Settings) -> None:
    fitting, place = Fitting(plan, settings), plan.place / "fit"
    if not (settings.parameters or settings.ekf or settings.trend or settings.lstm):
        raise place.error("there is nothing to fit", "Give the bounds of some parameters: [fit.parameters] k = [0, 1].")
    if plan.file.time and plan.file.time.cycle:
        raise place.error("a fit starts from the initial values", "Remove cycle from [time].")
    counts = np.count_nonzero(fitting.data.weights, axis=1)
    if counts.min() < 2 or counts.sum() <= len(fitting.names):
        problem = f"{counts.sum()} values are too few for {len(fitting.names)} parameters, or a series has fewer than 2"
        raise (place / "data").error(problem, "Give more data, or free fewer parameters.")
    for name, series in settings.observe.items():
        if series.dispersion and settings.likelihood != "negative_binomial":
            remedy = 'Give likelihood = "negative_binomial", or remove it.'
            raise (place / "observe" / name / "dispersion").error("this likelihood has no dispersion", remedy)
        if series.noise and not settings.ekf:
            remedy = "Add [fit.ekf], or give least squares a weight of 1 / noise^2 in its place."
            raise (place / "observe" / name / "noise").error("only the extended filter uses this", remedy)
        if settings.ekf and series.interval and series.interval > np.diff(fitting.data.times).min() * (1 + 1e-9):
            raise (place / "observe" / name / "interval").error(
                "the filter needs intervals that do not overlap", "Shorten it."
            )
    for key in (key for key in (settings.ekf and settings.ekf.parameters) or () if key not in settings.parameters):
        remedy = f"{suggest(key, settings.parameters)} Give its bounds in [fit.parameters] first."
        raise (place / "ekf" / "parameters").error(f"{key} is not fitted", remedy)
    if settings.lstm and fitting.data.rows <= settings.lstm.window + 1:
        raise (place / "lstm").error("the window leaves no rows to learn from", "Shorten it, or give more data.")


def memory(file: StudyFile, settings: Settings) -> int:
    return 40 * len(settings.data[settings.time]) * len(settings.observe) * max(settings.starts, settings.draws)
