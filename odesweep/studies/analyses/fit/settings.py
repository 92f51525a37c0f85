"""Reads and checks the [fit] section of a study file."""

import re
from pathlib import Path

import numpy as np

from odesweep.engine.design.by_element import for_each, grouped
from odesweep.engine.model.model import Model
from odesweep.engine.reading.document import Place
from odesweep.engine.study.plan import Plan, StudyFile
from odesweep.errors import listing, suggest
from odesweep.studies.analyses.fit.data import inlined
from odesweep.studies.analyses.fit.fitting import Fitting
from odesweep.studies.analyses.fit.schema import MOST_PARAMETERS, Settings

__all__ = ["Settings", "check", "describe", "loaded", "memory"]

_UNITS = {
    "second": ("sec",),
    "minute": ("min",),
    "hour": ("h", "hr"),
    "day": ("d",),
    "week": ("wk",),
    "month": (),
    "year": ("yr",),
}


def loaded(settings: Settings, file: StudyFile, model: Model, folder: Path, place: Place) -> Settings:
    parameters = for_each(settings.parameters, model.system, place / "parameters", "is listed twice")
    if len(parameters) > MOST_PARAMETERS:
        fault = f"this makes {len(parameters):,} parameters, and the limit is {MOST_PARAMETERS}"
        raise (place / "parameters").error(fault, "Free fewer, or one factor that multiplies a whole array.")
    ekf = settings.ekf
    if ekf and ekf.parameters:
        ekf = ekf.model_copy(update=grouped({"parameters": ekf.parameters}, list(parameters), model.system))
    settings = settings.model_copy(update={"parameters": parameters, "ekf": ekf})
    return inlined(settings, model.system, file.time.start if file.time else 0.0, folder, place)


def check(plan: Plan, settings: Settings) -> None:
    fitting, place = Fitting(plan, settings), plan.place / "fit"
    if not (settings.parameters or settings.ekf or settings.trend or settings.lstm):
        raise place.error("there is nothing to fit", "Give the bounds of some parameters: [fit.parameters] k = [0, 1].")
    if plan.file.time and plan.file.time.cycle:
        raise place.error("a fit starts from the initial values", "Remove cycle from [time].")
    plan.warnings += fitting.data.doubts + _clock_doubts(plan, settings)
    counts = np.count_nonzero(fitting.data.weights, axis=1)
    if counts.min() < 2 or counts.sum() <= len(fitting.names):
        fault = f"{counts.sum()} values are too few for {len(fitting.names)} parameters, or a series has fewer than 2"
        raise (place / "data").error(fault, "Give more data, or free fewer parameters.")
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
    if settings.ekf and settings.ekf.step == "euler" and plan.model.system.events:
        raise (place / "ekf" / "step").error("an Euler step would pass over the events", 'Use step = "solver".')
    if settings.lstm and fitting.data.rows <= settings.lstm.window + 1:
        raise (place / "lstm").error("the window leaves no rows to learn from", "Shorten it, or give more data.")


def _clock_doubts(plan: Plan, settings: Settings) -> list[str]:
    times, start, doubts = settings.data[settings.time], plan.stepping.start, []
    if times[0] - start > 3 * np.ptp(times):
        fault = f"the model starts at {start:g}, long before the data at {times[0]:g}"
        remedy = f"Say when it starts, as in time = {{ start = {times[0]:.10g}, end = {times[-1]:.10g} }}."
        if not plan.file.time:
            raise (plan.place / "fit" / "data").error(fault, remedy)
        doubts += [f"{fault.capitalize()}. {remedy}"] * (start == 0)
    theirs, ours = _unit(str(settings.time)), _unit(plan.model.system.file.time_unit)
    if theirs and ours and theirs != ours:
        doubts.append(f"The column {settings.time!r} is read as {ours}s, the model's unit. Nothing is converted.")
    return doubts


def _unit(title: str) -> str | None:
    words = re.findall(r"[a-z]+", title.casefold())
    return next(
        (unit for word in words[::-1] for unit, short in _UNITS.items() if word.rstrip("s") in (unit, *short)), None
    )


def describe(settings: Settings) -> str:
    times = settings.data[settings.time]
    span = f"{len(times):,} rows of {listing(settings.observe)}, at {settings.time!r} = {times[0]:g} to {times[-1]:g}"
    return span + f", with time 0 at {settings.origin}" * bool(settings.origin)


def memory(file: StudyFile, settings: Settings) -> int:
    return 40 * len(settings.data[settings.time]) * len(settings.observe) * max(settings.starts, settings.draws)
