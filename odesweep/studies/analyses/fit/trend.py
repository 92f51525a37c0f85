"""The Kalman filter of a local linear trend, for each series alone (Harvey, 1989)."""

import numpy as np
from scipy.special import stdtrit

from odesweep.engine.inference.observations import Observations
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.fit.results import Origins, Predictions, ahead
from odesweep.studies.analyses.fit.schema import Trend


def predictions(data: Observations, settings: Trend, origins: Origins, confidence: float) -> Predictions:
    rows = np.array([_filtered(data.times / data.spacing, y, settings) for y in data.values])
    level, slope, one_step, variance = rows.swapaxes(0, 1)
    # The filter needs only the ratios of its variances. Their common size is estimated, so that intervals hold.
    surprises = [each[~np.isnan(each)][2:] for each in (data.values - one_step) ** 2 / variance]
    factors = [stdtrit(len(x), 0.5 + confidence / 2) * np.sqrt(x.mean()) if len(x) else np.nan for x in surprises]
    reach = np.where(np.arange(len(data.times)) >= data.rows, np.sqrt(variance) * np.reshape(factors, (-1, 1)), np.nan)
    steps = data.times / data.spacing
    lines = (level[:, [k - 1]] + slope[:, [k - 1]] * (steps - steps[k - 1]) for k in origins.known)
    rolling = np.array([ahead(line, known, origins.steps) for line, known in zip(lines, origins.known, strict=True)])
    one_step[np.arange(len(one_step)), (~np.isnan(data.values)).argmax(1)] = np.nan  # the filter starts from that value
    return Predictions(level, level - reach, level + reach, rolling, one_step)


def _filtered(steps: Floats, y: Floats, settings: Trend) -> Floats:
    """By row: the filtered level and slope, and the prediction before the update with its variance."""
    first, rows = int((~np.isnan(y)).argmax()), np.full((4, len(y)), np.nan)
    x, covariance = np.array([y[first], 0]), settings.initial * np.eye(2)
    for row, dt in enumerate(np.diff(steps[first:], prepend=steps[first] - 1), first):
        flow = np.array([[1, dt], [0, 1]])
        x, covariance = flow @ x, flow @ covariance @ flow.T + dt * np.diag([settings.level, settings.slope])
        rows[2:, row] = x[0], covariance[0, 0] + settings.noise
        if not np.isnan(y[row]):
            gain = covariance[:, 0] / rows[3, row]
            x, left = x + gain * (y[row] - x[0]), np.eye(2) - np.outer(gain, [1, 0])
            covariance = left @ covariance @ left.T + settings.noise * np.outer(gain, gain)  # Joseph's form
        rows[:2, row] = x
    return rows
