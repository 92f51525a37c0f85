"""Reads and checks the [fit] section of a study file."""

from pathlib import Path

import numpy as np

from odesweep.engine.design.by_element import for_each, grouped
from odesweep.engine.inference.data import clock_doubts, described, inlined
from odesweep.engine.model.model import Model
from odesweep.engine.reading.document import Place
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import suggest
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.schema import MOST_PARAMETERS, Settings

__all__ = ["Settings", "check", "describe", "loaded", "memory"]

FEWEST_TIMES = 3

describe = described


def loaded(settings: Settings, file: StudyFile, model: Model, folder: Path, place: Place) -> Settings:
    parameters = for_each(settings.parameters, model.system, place / "parameters", "is listed twice")
    if len(parameters) > MOST_PARAMETERS:
        fault = f"this makes {len(parameters):,} parameters, and the limit is {MOST_PARAMETERS}"
        raise (place / "parameters").error(fault, "Fit fewer, or fit one factor that multiplies a whole array.")
    ekf = settings.ekf
    if ekf and ekf.parameters:
        ekf = ekf.model_copy(update=grouped({"parameters": ekf.parameters}, list(parameters), model.system))
    settings = settings.model_copy(update={"parameters": parameters, "ekf": ekf})
    return inlined(settings, model.system, file.time.start if file.time else 0.0, FEWEST_TIMES, folder, place)


def check(plan: Plan, settings: Settings) -> None:
    fitting, place = Fitting(plan, settings), plan.place / "fit"
    if not (settings.parameters or settings.ekf or settings.trend or settings.lstm):
        raise place.error("there is nothing to fit", "Give the bounds of some parameters: [fit.parameters] k = [0, 1].")
    if plan.file.time and plan.file.time.cycle:
        raise place.error(
            "a fit starts from the initial values", 'Remove cycle from [time], or write initial = "cycle".'
        )
    plan.warnings += fitting.data.doubts + clock_doubts(
        settings, plan.model.system, plan.stepping.start, bool(plan.file.time), place
    )
    counts = np.count_nonzero(fitting.data.weights, axis=1)
    if counts.min() < 2 or counts.sum() <= len(fitting.names):
        fault = f"{counts.sum()} values are too few for {len(fitting.names)} parameters, or a series has fewer than 2"
        raise (place / "data").error(fault, "Give more data, or fit fewer parameters.")
    for name, series in settings.observe.items():
        if series.noise and not settings.ekf:
            remedy = "Add [fit.ekf], or write sd in its place."
            raise (place / "observe" / name / "noise").error("only the extended filter uses this", remedy)
        if (
            settings.ekf
            and series.interval
            and series.interval > np.diff(fitting.data.by_time.times).min() * (1 + 1e-9)
        ):
            raise (place / "observe" / name / "interval").error(
                "the filter needs intervals that do not overlap", "Shorten it."
            )
    for key in (key for key in (settings.ekf and settings.ekf.parameters) or () if key not in settings.parameters):
        remedy = f"{suggest(key, settings.parameters)} Give its bounds in [fit.parameters] first."
        raise (place / "ekf" / "parameters").error(f"{key} is not fitted", remedy)
    if settings.ekf and settings.ekf.step == "euler" and plan.model.system.events:
        raise (place / "ekf" / "step").error("an Euler step would skip the events", 'Use step = "solver".')
    if settings.lstm and fitting.data.by_time.rows <= settings.lstm.window + 1:
        raise (place / "lstm").error("the window leaves no rows to learn from", "Shorten it, or give more data.")


def memory(file: StudyFile, settings: Settings) -> int:
    return 40 * len(settings.data[settings.time]) * len(settings.observe) * max(settings.starts, settings.draws)
