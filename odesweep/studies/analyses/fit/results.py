"""What each method gives for the comparison."""

from dataclasses import dataclass

import numpy as np

from odesweep.engine.inference.observations import Observations
from odesweep.kernels.arrays import Floats


@dataclass(frozen=True)
class Origins:
    """A rolling forecast knows only so many rows, and predicts the next `steps`."""

    known: list[int]
    steps: int

    @classmethod
    def of(cls, data: Observations, count: int, fewest: int) -> "Origins":
        first = max(data.rows // 2, fewest)
        spread = np.linspace(data.rows - 1, first, max(0, min(count, data.rows - first)))
        return cls(sorted(set(spread.round().astype(int).tolist())), max(1, len(data.times) - data.rows))


@dataclass(frozen=True)
class Predictions:
    """By series and row, the forecast's rows too. NaN where a method has none."""

    values: Floats
    low: Floats
    high: Floats
    rolling: Floats  # by origin, series and step
    one_step: Floats | None = None  # from all the rows before, for a method that is recursive


def ahead(rows: Floats, known: int, steps: int) -> Floats:
    """The rows after those known, with NaN beyond the last."""
    return np.pad(
        rows[..., known : known + steps], [(0, 0), (0, max(0, known + steps - rows.shape[-1]))], constant_values=np.nan
    )


def carried(values: Floats) -> Floats:
    """Each gap filled with the last value before it."""
    last = np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(values.shape[-1])), axis=-1)
    return np.take_along_axis(values, last, -1)


def last_value(data: Observations, origins: Origins) -> Predictions:
    held, nothing = carried(data.values), np.full(data.values.shape, np.nan)
    before = np.hstack([nothing[:, :1], held[:, :-1]])
    rolling = np.array([np.repeat(before[:, [known]], origins.steps, 1) for known in origins.known])
    return Predictions(before, nothing, nothing, rolling, before)
