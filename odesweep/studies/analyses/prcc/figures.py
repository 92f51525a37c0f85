"""The tornado, scatter and over-time figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, MaxNLocator

from odesweep.kernels.arrays import Floats, rows_where
from odesweep.studies.reporting.drawing.axes import add_axes, time_axis
from odesweep.studies.reporting.drawing.style import (
    GREY,
    colour,
    ink,
    line_style,
    tint,
)
from odesweep.studies.reporting.drawing.text import (
    as_input,
    heading,
    in_legend,
    labelled,
    power_of_ten,
    text_width,
    tick_label,
)
from odesweep.studies.reporting.findings import Bars, Lines, Plot
from odesweep.studies.reporting.subject import Subject

MOST_BARS, MOST_LINES, MOST_PANELS, PANELS_A_ROW = 40, 12, 8, 4
# Beyond this many points dots cover each other, so their density is drawn.
MOST_DOTS = 3000
CELLS, MEDIAN_BINS = 80, 20
# The share of draws at each end that an axis may leave out, so that a few do not squash the rest.
OUTLYING = 0.001


def _signed(value: float) -> str:
    return f"{value:+.2f}".replace("-", "−") if abs(value) >= 0.005 else "0.00"


def tornado(name: str, ranked: pd.DataFrame, turning: Sequence[str], confidence: float) -> Plot:
    shown = ranked.head(MOST_BARS)
    prcc, low, high = (shown[column].to_numpy() for column in ("prcc", "low", "high"))

    def draw(figure: Figure) -> None:
        labels = [as_input(parameter) + (" †" if parameter in turning else "") for parameter in shown["parameter"]]
        left = max(map(text_width, labels)) + 0.25
        height = 0.19 * len(shown) + 0.1
        rows = np.arange(len(shown))
        figure.set_size_inches(left + 3.6, height + 0.8)
        axes = add_axes(figure, left, 0.45, 3.45, height)
        colours = np.where(low > 0, colour(1), np.where(high < 0, colour(0), GREY))
        axes.barh(rows, prcc, 0.7, color=colours)
        axes.hlines(rows, low, high, ink(), linewidth=0.7)
        axes.axvline(0, color=ink(), linewidth=0.6)
        for row in rows:
            x, side = (high[row] + 0.03, "left") if prcc[row] >= 0 else (low[row] - 0.03, "right")
            axes.text(x, float(row), _signed(prcc[row]), ha=side, va="center_baseline", size="small")
        axes.set(xlim=(-1.27, 1.27), ylim=(len(shown) - 0.4, -0.6), xticks=np.linspace(-1, 1, 5))
        axes.set(xlabel="Partial rank correlation coefficient", title=heading(name))
        axes.set_yticks(rows, labels)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
        axes.spines["bottom"].set_bounds(-1, 1)

    caption = f"PRCC of {name}. Lines are {100 * confidence:g} % confidence intervals; grey bars have 0 in theirs."
    caption += f" Only the strongest {MOST_BARS} are shown." if len(ranked) > MOST_BARS else ""
    caption += " † The output is not monotonic in this parameter." if turning else ""
    about = f"PRCC of NAME, for the strongest parameters. Any lines are {100 * confidence:g} % confidence intervals."
    summary = Bars(about, "PRCC", list(ranked["parameter"]), ranked["prcc"], (ranked["low"], ranked["high"]))
    return Plot(f"prcc-tornado-{name}", caption, draw, name, summary)


class _Scale:
    """An axis for some values: logarithmic if they span orders of magnitude, and cut into cells."""

    def __init__(self, values: Floats, whole: bool, geometric: bool = False) -> None:
        finite = values[rows_where(np.isfinite(values))]
        sample = finite[:: max(1, len(finite) // 20_000)]
        low, middle, high = np.quantile(sample, [OUTLYING, 0.5, 1 - OUTLYING])
        if whole or len(values) <= MOST_DOTS or low == high:
            low, high = finite.min(), finite.max()
        self.log = bool(low > 0 and ((high > 100 * low and middle < high / 10) or (geometric and high > 5 * low)))
        with np.errstate(all="ignore"):
            self.values = np.log10(values) if self.log else values
        low, high = (np.log10(low), np.log10(high)) if self.log else (low, high)
        margin = 0 if whole else 0.04 * (high - low)  # so that values tied at an end do not hide on the frame
        self.limits = low - margin, high + margin

    def cells(self) -> np.ndarray:
        """From 1 to CELLS, with one more at each end for what lies outside."""
        low, high = self.limits
        place = self.values - low
        place *= CELLS * (1 - 1e-9) / (high - low)
        place += 1
        return np.fmin(np.fmax(place, 0, out=place), CELLS + 1, out=place).astype(np.int16)

    def mark(self, axis: Axis, count: int) -> None:
        low, high = self.limits
        decades = self.log and high - low > 2.1
        locator: Locator = MaxNLocator(count, integer=self.log)
        if self.log and not decades:
            rounded = np.log10(
                np.outer(10.0 ** np.arange(np.floor(low), high), [1, 3] if high - low > 1.1 else [1, 2, 5])
            )
            locator = FixedLocator([tick for tick in rounded.ravel() if low - 0.01 <= tick <= high + 0.01])
        axis.set_major_locator(locator)
        digits = 4 + max(0, int(np.log10(np.abs(self.limits).max() / np.ptp(self.limits))))

        def label(value: float, _: object) -> str:
            if decades:
                return power_of_ten(round(value))
            value = 10**value if self.log else value
            return tick_label(float(f"{value:.{digits}g}"), max(digits, 6))

        axis.set_major_formatter(FuncFormatter(label))


def scatter(
    subject: Subject, name: str, values: Floats, parameters: list[str], ranked: pd.DataFrame, turning: Sequence[str]
) -> Plot:
    """`parameters` are in order of strength. Those that PRCC understates are shown before weak ones."""
    chosen = set(sorted(parameters, key=lambda parameter: parameter not in turning)[:MOST_PANELS])
    shown = [parameter for parameter in parameters if parameter in chosen]
    prcc = dict(zip(ranked["parameter"], ranked["prcc"], strict=True))
    ensemble, crowded = subject.ensemble, len(values) > MOST_DOTS
    two_valued = bool(np.isfinite(values).all() and ((values == values.min()) | (values == values.max())).all())
    unit = ensemble.outputs[name].attrs.get("units", "")

    # Of a large ensemble these are samples. They are read here, since a forked helper must not use its workers.
    early = {x: subject.column(ensemble.parameters[x]).sample(len(values)) for x in shown if subject.large}
    early |= {"": values} if subject.large else {}

    def draw(figure: Figure) -> None:
        y = _Scale(early[""] if early else subject.good(ensemble.outputs[name]), whole=False)
        y_cells = y.cells()
        rows = -(-len(shown) // PANELS_A_ROW)
        columns = -(-len(shown) // rows)
        figure.set_size_inches(0.9 + 1.55 * columns, 2.0 * rows + 0.05)
        for index, parameter in enumerate(shown):
            row, column = divmod(index, columns)
            axes = add_axes(figure, 0.9 + 1.55 * column, 0.45 + 2.0 * (rows - 1 - row), 1.33, 1.3)
            dataset = ensemble.parameters[parameter]
            x = _Scale(
                early[parameter] if early else subject.good(dataset),
                whole=True,
                geometric=dataset.attrs["distribution"].startswith("log"),
            )
            if two_valued:
                _means(axes, x, y)
            elif crowded:
                _density(axes, x, y, y_cells)
            else:
                _dots(axes, x, y)
            x.mark(axes.xaxis, 3)
            y.mark(axes.yaxis, 4)
            axes.tick_params(labelsize="small", labelleft=column == 0)
            axes.set_xlabel(labelled(parameter, dataset.attrs.get("units", ""), 24, is_input=True))
            axes.xaxis.set_label_coords(0.5, -0.19)
            axes.set_title(f"PRCC {_signed(prcc[parameter])}" + (" †" if parameter in turning else ""))
            axes.set_ylabel("" if column else labelled(name, unit, 24))

    which = "each parameter" if len(shown) == len(parameters) else f"{len(shown)} of the {len(parameters)} parameters"
    caption = f"{name} against {which}, for {len(values):,} draws. "
    if two_valued:
        return Plot(f"prcc-scatter-{name}", f"{caption}It takes two values, and the line is its mean.", draw, name)
    caption += "The line is the median."
    caption += (
        f" Darker cells hold more draws; the outer {100 * OUTLYING:g} % of {name} may be cut off." if crowded else ""
    )
    caption += " Infinite values count in the median, and are not drawn." if np.isinf(values).any() else ""
    return Plot(f"prcc-scatter-{name}", caption, draw, name)


def _dots(axes: Axes, x: _Scale, y: _Scale) -> None:
    axes.plot(x.values, y.values, "o", color=colour(0), alpha=0.45, markersize=1.8, markeredgewidth=0)
    groups = np.array_split(np.argsort(x.values), int(np.clip(len(x.values) // 80, 2, MEDIAN_BINS)))
    axes.plot(*([np.median(scale.values[group]) for group in groups] for scale in (x, y)), color=colour(1), lw=1.2)


def _means(axes: Axes, x: _Scale, y: _Scale) -> None:
    groups = np.array_split(np.argsort(x.values), int(np.clip(len(x.values) // 80, 2, MEDIAN_BINS)))
    axes.plot(*([scale.values[group].mean() for group in groups] for scale in (x, y)), ".-", color=colour(1), lw=1.2)
    axes.set(xlim=x.limits, ylim=y.limits)


def _density(axes: Axes, x: _Scale, y: _Scale, y_cells: np.ndarray) -> None:
    side = CELLS + 2
    counts = np.bincount(x.cells() * np.int16(side) + y_cells, minlength=side**2).reshape(side, side)[1:-1]
    shade = np.sqrt(counts[:, 1:-1].T / max(counts[:, 1:-1].max(), 1))
    image = LinearSegmentedColormap.from_list("density", [tint(0.12), tint(0.65), colour(0)])(shade, bytes=True)
    image[shade == 0, 3] = 0
    axes.imshow(image, extent=(*x.limits, *y.limits), origin="lower", aspect="auto", interpolation="none")
    below = counts.reshape(MEDIAN_BINS, -1, side).sum(axis=1).cumsum(axis=1)[:, :-1]
    totals = counts.reshape(MEDIAN_BINS, -1).sum(axis=1)
    edges = np.linspace(*y.limits, CELLS + 1)
    medians = [
        np.interp(total / 2, row, edges, np.nan, np.nan) if total >= 20 else np.nan
        for row, total in zip(below, totals, strict=True)
    ]
    axes.plot(np.linspace(*x.limits, 2 * MEDIAN_BINS + 1)[1::2], medians, color=colour(1), lw=1.2)


def over_time(subject: Subject, name: str, parameters: list[str], prcc: Floats, chance: float) -> Plot:
    """`prcc` is by time and parameter. Within `chance` of zero, a confidence interval holds zero."""
    ensemble = subject.ensemble
    strongest = np.argsort(-np.nan_to_num(np.abs(prcc)).max(axis=0), kind="stable")
    listed, others = strongest[:MOST_LINES], strongest[MOST_LINES:]

    def draw(figure: Figure) -> None:
        labels = [as_input(parameters[j]) for j in listed] + [f"{len(others)} more"] * bool(len(others))
        figure.set_size_inches(5.5 + max(map(text_width, labels)), 3.1)
        axes = add_axes(figure, 0.65, 0.45, 4.2, 2.35)
        axes.axhspan(-chance, chance, color=tint(0.25, GREY), linewidth=0)
        axes.axhline(0, color=ink(), linewidth=0.5)
        rest = axes.plot(ensemble.time, prcc[:, others], color=GREY, linewidth=0.6) if len(others) else []
        lines = [axes.plot(ensemble.time, prcc[:, j], **line_style(i))[0] for i, j in enumerate(listed)]
        time_axis(axes, ensemble.time)
        axes.set(ylabel="PRCC", ylim=(-1.03, 1.03), yticks=np.linspace(-1, 1, 5), title=heading(name))
        axes.legend(lines + rest[:1], map(in_legend, labels), loc="center left", bbox_to_anchor=(1.01, 0.5))

    caption = f"PRCC of {name} over time. Within the grey band a coefficient cannot be told from 0."
    about, lines = "PRCC of NAME over time, for the strongest parameters.", dict(zip(parameters, prcc.T, strict=True))
    summary = Lines(about, ensemble.time, "PRCC", "", lines, signed=True)
    return Plot(f"prcc-time-{name}", caption, draw, name, summary)
