"""Placing axes, and the scales that several figures need."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from odesweep.engine.model.inputs import DAYS, days_or_none
from odesweep.studies.reporting.drawing.style import look
from odesweep.studies.reporting.drawing.text import with_unit
from odesweep.studies.reporting.drawing.ticks import Calendar, DateFormatter, DateLocator

PAGE_WIDTH = 7.2  # inches, of both columns of a journal
# A curve is flat on zero if for half the time it is under this share of the axis.
FLAT = 0.03
MOST_DECADES = 6


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Axes placed in inches. A layout engine would draw the figure twice more."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def panels(
    figure: Figure,
    count: int,
    columns: int,
    width: float,
    height: float,
    above: float = 0,
    least_width: float = 0,
    gap: float = 0.65,
) -> list[Axes]:
    """Size the figure for a grid of axes, each with room for a title and labels. They are listed by rows."""
    columns = min(columns, count)
    width = min(width, (PAGE_WIDTH - 0.2) / columns - gap)
    rows, across, down = -(-count // columns), width + gap, height + 0.72 + 0.12 * bool(look().origin)
    figure.set_size_inches(whole := max(columns * across + 0.2, least_width), rows * down + above + 0.05)
    left = gap + 0.05 + (whole - columns * across - 0.2) / 2
    corners = ((left + i % columns * across, (rows - 1 - i // columns) * down + 0.45) for i in range(count))
    return [add_axes(figure, *corner, width, height) for corner in corners]


def time_label(words: str = "Time") -> str:
    unit = look().time_unit
    return with_unit(words, unit + "s" * (unit in DAYS))


def time_axis(axes: Axes, times: Any = None, label: bool = True, origin: str | None = None) -> None:
    """In dates, if the data or the model give the date of time 0. It spans the `times`, or else what is drawn."""
    if times is not None and len(times := np.asarray(times)) > 1:
        axes.set_xlim(times[0], times[-1])
    origin, text = origin or look().origin, time_label()
    days = days_or_none(look().time_unit)
    if origin and days and (calendar := Calendar(origin, days)).covers(*axes.get_xlim()):
        inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
        axes.xaxis.set_major_locator(DateLocator(calendar, int(np.clip(inches / 0.5, 3, 8))))
        axes.xaxis.set_major_formatter(DateFormatter(calendar))
        text = "Date"
    elif look().time_unit in ("year", "years") and 1500 < axes.get_xlim()[0] < axes.get_xlim()[1] < 2500:
        text = "Year"
    axes.set_xlabel(text * label)


def log_if_flat(axes: Axes, curves: Iterable[Any], share: float = FLAT) -> None:
    """Make the y axis logarithmic if one of the curves would else lie on zero."""
    values = np.array([np.asarray(each, float) for each in curves])
    if not np.isfinite(values).all() or (top := values.max()) <= 0 or values.min() < -1e-9 * top:
        return
    middles = np.median(values, axis=1)
    # An epidemic that is soon over is low for most of the time too, but then its peak is what matters.
    level = len(values) == 1 or middles.max() > share * top
    if not (((middles < share * top) & level | (values.max(1) < 3 * share * top)) & (middles > 0)).any():
        return
    axes.set_yscale("log")
    axes.set_ylim(min(max(values[values > 0].min(), top / 10**MOST_DECADES), top / 100) / 1.5, 2 * top)
    axes.yaxis.set_major_locator(LogLocator(numticks=5))
