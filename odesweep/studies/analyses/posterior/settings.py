"""Reads the [posterior] section of a study file. It shapes the ensemble, so the engine checks it."""

from pathlib import Path

from odesweep.engine.inference.data import clock_doubts, described, inlined
from odesweep.engine.inference.observations import Observations, observations
from odesweep.engine.inference.schema import MOST_FORECAST_ROWS, PosteriorSettings
from odesweep.engine.model.model import Model
from odesweep.engine.reading.document import Place
from odesweep.engine.study.plan import Plan, StudyFile

# The most numbers in the predictions of one scenario. A larger posterior is predicted by its first draws.
MOST_PREDICTIONS = 2**23

describe = described


def loaded(settings: PosteriorSettings, file: StudyFile, model: Model, folder: Path, place: Place) -> PosteriorSettings:
    return inlined(settings, model.system, file.time.start if file.time else 0.0, 1, folder, place)


def with_forecast(plan: Plan, settings: PosteriorSettings) -> Observations:
    """Unless it is told, the forecast goes on to the end of [time], as often as the data are reported."""
    assert plan.posterior
    data = plan.posterior.data
    usual = min(max(0, int((plan.stepping.end - data.times[-1]) / data.spacing + 1e-9)), MOST_FORECAST_ROWS)
    return observations(settings, plan.stepping.start, usual if settings.forecast is None else settings.forecast)


def check(plan: Plan, settings: PosteriorSettings) -> None:
    system, data, place = plan.model.system, with_forecast(plan, settings), plan.place / "posterior"
    system.check_span(plan.stepping.start, data.times[-1], place / "forecast")
    plan.warnings += data.doubts + clock_doubts(settings, system, plan.stepping.start, bool(plan.file.time), place)


def memory(file: StudyFile, settings: PosteriorSettings) -> int:
    rows = len(settings.data[settings.time]) + (settings.forecast or 0)
    return 80 * min(MOST_PREDICTIONS, file.design.draws * rows * len(settings.observe))
