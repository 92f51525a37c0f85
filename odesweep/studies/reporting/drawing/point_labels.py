"""Labels for points, each where it covers no line, no point and no other label."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.axes import Axes

from odesweep.kernels.arrays import Floats
from odesweep.studies.reporting.drawing.style import GREY, magnification
from odesweep.studies.reporting.drawing.text import text_width

# In inches. A label that is further from its point than the first distance gets a line to it.
DISTANCES, LINE_HEIGHT, CLEARANCE = (0.07, 0.18, 0.32, 0.5, 0.75, 1.0), 0.125, 0.025
CROWDED = 0.25
DIRECTIONS = np.exp(2j * np.pi * np.arange(16) / 16)


def _along(points: Floats, count: int = 100) -> Floats:
    return np.linspace(points[:-1], points[1:], count).reshape(-1, 2)


def label_points(axes: Axes, points: Floats, labels: Sequence[Sequence[str]]) -> None:
    """Each label is a list of lines. Call it when all else is drawn."""
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    dpi = axes.figure.dpi
    frame, taken = axes.bbox.get_points() / dpi, list[Floats]()
    for line in axes.get_lines():
        own = axes.transData.transform(line.get_xydata()) / dpi
        taken += [own + shift for shift in product((-0.02, 0.02), repeat=2)] + [_along(own)] * (
            line.get_linestyle() != "None"
        )
    places = axes.transData.transform(points) / dpi
    for point, at, lines in zip(points, places, labels, strict=True):
        half = np.array([0.85 * max(map(text_width, lines)), LINE_HEIGHT * len(lines)]) / 2
        obstacles, options = np.concatenate(taken), []
        crowded = (np.hypot(*(places - at).T) < CROWDED).sum() > 1  # then only a line shows which point is meant
        for distance, turn in product(DISTANCES[2 * int(crowded) :], DIRECTIONS):
            toward = np.array([turn.real, turn.imag])
            end = at + distance * toward
            centre = end + half * toward / abs(toward).max()
            covered = (abs(obstacles - centre) < half + CLEARANCE).all(1).sum()
            outside = (centre - half < frame[0] + CLEARANCE).any() or (centre + half > frame[1] + 0.1).any()
            leader = np.linspace(at + 0.06 * toward, end, 12)
            crossed = (abs(obstacles[:, None] - leader) < CLEARANCE).all(2).any(0).sum() * (distance > DISTANCES[0])
            options.append((1000 * outside + 10 * np.sqrt(covered) + 0.5 * crossed + distance, distance, centre, end))
        _, distance, centre, end = min(options, key=lambda option: option[0])
        taken += [
            np.array(list(product(*np.linspace(centre - half, centre + half, 16).T))),
            _along(np.array([at, end]), 20),
        ]
        offset = 72 * magnification() * (centre - at)
        axes.annotate(
            "\n".join(lines), point, offset, textcoords="offset points", size="small", ha="center", va="center"
        )
        if distance > DISTANCES[0]:
            ends = axes.transData.inverted().transform(np.array([at, end]) * dpi)
            axes.plot(*ends.T, color=GREY, linewidth=0.5, zorder=1)
