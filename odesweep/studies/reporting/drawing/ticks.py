"""Ticks that can be read alone: whole numbers with no offset, and dates on an axis of time."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.ticker import Formatter, Locator

from odesweep.studies.reporting.drawing.text import tick_label


class Numbers(Formatter):
    """Of one axis, all in one notation and with the same decimals. On a logarithmic axis each has its own."""

    def __init__(self, log: bool = False) -> None:
        self._log = log

    def __call__(self, x: float, pos: int | None = None) -> str:
        return tick_label(x)

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        sizes = [abs(float(x)) for x in values if x and low - 1e-9 * abs(low) <= x <= high + 1e-9 * abs(high)] or [1.0]
        if self._log or len(values) < 2:
            return [tick_label(x, 6, not 1e-3 <= min(sizes) <= max(sizes) <= 1e4) for x in values]
        step = float(np.diff(np.sort(values)).min()) or max(sizes)
        if not 1e-3 <= max(sizes) < 1e6:
            return [tick_label(x * (abs(x) > 1e-6 * step), 12, scientific=True) for x in values]
        decimals = next((k for k in range(15) if np.allclose(np.round(values, k), values, 0, 1e-3 * step)), 15)
        return [f"{x:z{',' * (max(sizes) >= 1e4)}.{decimals}f}".replace("-", "−") for x in values]


class Calendar:
    """The axis keeps the model's time, and only its ticks are dates."""

    def __init__(self, origin: str, days: float) -> None:
        self.origin, self.unit = datetime.fromisoformat(origin), timedelta(days)

    def date(self, time: float) -> datetime:
        return self.origin + timedelta(seconds=round(time * self.unit.total_seconds()))

    def covers(self, first: float, last: float) -> bool:
        try:
            return (
                self.date(first).year > 100
                and self.date(last).year < 9000
                and (last - first) * self.unit > timedelta(hours=1)
            )
        except OverflowError:
            return False


class DateLocator(Locator):
    def __init__(self, calendar: Calendar, most: int) -> None:
        self._calendar, self._most = calendar, most

    def __call__(self) -> Any:
        assert self.axis
        first, last = map(self._calendar.date, sorted(self.axis.get_view_interval()))
        locator = dates.AutoDateLocator(minticks=2, maxticks=self._most)
        locator.intervald[dates.DAILY] = [1, 2, 4, 7, 14, 21, 31]
        found = (x.replace(tzinfo=None) for x in dates.num2date(locator.tick_values(first, last)))
        return np.array([(x - self._calendar.origin) / self._calendar.unit for x in found if first <= x <= last])


class DateFormatter(Formatter):
    def __init__(self, calendar: Calendar) -> None:
        self._calendar = calendar

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._calendar.date(x).isoformat(" ")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        """The larger unit is under the first tick, and under each at which it changes."""
        found = list(map(self._calendar.date, values))
        if any(x.hour or x.minute for x in found):
            pairs = [(f"{x:%H:%M}", f"{x.day} {x:%b %Y}") for x in found]
        elif any(x.day > 1 for x in found):
            pairs = [(f"{x.day} {x:%b}", str(x.year)) for x in found]
        elif any(x.month > 1 for x in found):
            pairs = [(f"{x:%b}", str(x.year)) for x in found]
        else:
            return [str(x.year) for x in found]
        return [a + f"\n{b}" * (not i or b != pairs[i - 1][1]) for i, (a, b) in enumerate(pairs)]
