"""The data as arrays, with the interval and the weight of each value."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from odesweep.engine.inference.schema import DataSettings
from odesweep.kernels.arrays import Floats

# Spacings within this share of the usual one are even. Months differ by a tenth.
EVEN = 0.15


@dataclass(frozen=True)
class Observations:
    """Arrays are by series and row. The rows of the forecast follow those of the data, with no values.

    Replicates are rows with the same time. A binomial series has shares for values, and its trials for weights.
    """

    names: list[str]
    times: Floats
    begins: Floats  # of each incidence's interval; NaN for a level
    values: Floats  # NaN where missing
    weights: Floats  # 0 where missing
    rows: int  # of data
    spacing: float
    doubts: list[str]

    @property
    def even(self) -> bool:
        return bool((abs(np.diff(np.unique(self.times)) / self.spacing - 1) < EVEN).all())

    @cached_property
    def firsts(self) -> NDArray[np.intp]:
        """The first row of each time."""
        return np.unique(self.times, return_index=True)[1]

    @cached_property
    def by_time(self) -> "Observations":
        """With the weighted mean of replicates in one row, for a method that goes from one time to the next."""
        if len(firsts := self.firsts) == len(self.times):
            return self
        weights = np.add.reduceat(self.weights, firsts, 1)
        with np.errstate(invalid="ignore"):
            values = np.add.reduceat(np.nan_to_num(self.values) * self.weights, firsts, 1) / weights
        times, begins, rows = self.times[firsts], self.begins[:, firsts], int((firsts < self.rows).sum())
        return replace(self, times=times, begins=begins, values=values, weights=weights, rows=rows)

    @property
    def usual_weights(self) -> Floats:
        """With a series' median in place of those that are missing, for a value that is yet to be observed."""
        usual = [[np.percentile(row[row > 0], 50, method="lower") if row.any() else 1.0] for row in self.weights]
        return np.where(self.weights > 0, self.weights, usual)


def observations(settings: DataSettings, start: float, forecast: int) -> Observations:
    """With so many further rows."""
    known, padding, doubts = np.array(settings.data[settings.time]), [np.nan] * forecast, []
    gaps = np.diff(np.unique(known))
    spacing = (
        float(np.median(gaps)) if len(gaps) else max(each.interval or 0 for each in settings.observe.values()) or 1.0
    )
    times = np.append(known, known[-1] + spacing * np.arange(1, 1 + forecast))
    distinct, turns = np.unique(times, return_inverse=True)
    before = np.append(known[0] - (gaps[0] if len(gaps) else spacing), distinct[:-1])[turns]
    values = np.array([settings.data[name] + padding for name in settings.observe])
    begins, weights = np.full(values.shape, np.nan), np.ones(values.shape)
    for i, ((name, series), family) in enumerate(
        zip(settings.observe.items(), settings.families.values(), strict=True)
    ):
        for factor in filter(None, (series.weight, series.weight_column, series.trials)):
            weights[i] *= settings.data[factor] + padding if isinstance(factor, str) else factor
        if family == "binomial":
            values[i] /= np.maximum(weights[i], 1)
        elif family in ("poisson", "negative_binomial") and (values[i] % 1 > 0).any():
            doubts.append(f'{name} is not all whole numbers. Unless it counts something, use likelihood = "normal".')
        if not series.incidence:
            continue
        begins[i] = times - series.interval if series.interval else before
        if (early := (begins[i] < start - 1e-9 * spacing) & ~np.isnan(values[i])).any():
            doubts.append(
                f"The interval of the first {name} begins before the start, so it is left out. Start earlier."
            )
        if not series.interval and (abs(gaps / spacing - 1) >= EVEN).any():
            doubts.append(
                f"The rows are unevenly spaced, and each {name} is taken as the total since the previous row. If "
                f"rows are missing, give the reporting interval: interval = {spacing:g}."
            )
        values[i, early], begins[i] = np.nan, np.maximum(begins[i], start)
    weights[np.isnan(values)] = 0
    values[weights == 0] = np.nan
    return Observations(list(settings.observe), times, begins, values, weights, len(known), spacing, doubts)
