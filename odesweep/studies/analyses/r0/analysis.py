"""R0 at the baseline, with its next-generation matrix, and across the draws."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from odesweep.engine.compute.diagnostics import failures, reason
from odesweep.kernels.arrays import Floats
from odesweep.studies.analyses.r0 import periodic
from odesweep.studies.analyses.r0.settings import Settings
from odesweep.studies.reporting.drawing.axes import add_axes
from odesweep.studies.reporting.drawing.style import (
    colour,
    ink,
    light,
)
from odesweep.studies.reporting.drawing.text import (
    text_width,
    typeset,
)
from odesweep.studies.reporting.findings import Findings, Plot, Table
from odesweep.studies.reporting.spreads import spread
from odesweep.studies.reporting.subject import Subject

# A larger matrix is drawn without its numbers, and with only some of its names.
MOST_NUMBERED, MOST_NAMED = 6, 20
LARGEST_MATRIX = 4000


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    if subject.plan.year:
        return periodic.analyse(subject, settings)
    plan, findings = subject.plan, Findings("Basic reproduction number")
    infection = plan.infection("r0")
    with np.errstate(all="ignore"):
        base = infection.generation.solve(infection.point(subject.baseline), 1)
    findings.warnings += [text for text in infection.doubts if text not in plan.draw_solver.presolved.doubts]
    findings.text.append("R0 is the spectral radius of the next-generation matrix at the disease-free equilibrium.")
    record, rows, plots = {"baseline": base.r0[0]}, [], []
    if base.status[0]:
        findings.warnings.append(f"At the baseline, {reason(base.status[0])}")
    elif len(infection.generation.entries) > LARGEST_MATRIX:
        rows.append(("at the baseline", f"{base.r0[0]:.6g}"))
        findings.text[-1] += f" The matrix is left out, since it has more than {LARGEST_MATRIX:,} rows."
    else:
        names = [plan.model.system.infected[i] for i in infection.generation.entries]
        matrix = infection.generation.matrix(infection.point(subject.baseline), base.y)
        pairs = {"to": np.repeat(names, len(names)), "from": names * len(names), "infections": matrix.ravel()}
        findings.csv["r0-matrix"] = pd.DataFrame(pairs)
        rows.append(("at the baseline", f"{base.r0[0]:.6g}"))
        plots.append(_matrix(names, matrix, base.r0[0]))
        if len(names) > 1 and np.isclose(np.linalg.eigvals(matrix), -base.r0[0], 1e-9, 0).any() and base.r0[0]:
            findings.text[-1] += (
                " Here a cycle of infection takes two generations, as from host to vector and back. The number of "
                f"hosts infected by one host is therefore the square of R0: {base.r0[0] ** 2:.6g} at the baseline."
            )
    if plan.varied:
        r0, status = infection.r0(*subject.values(settings), subject.threads)
        findings.warnings += [f"R0: {text}" for text in failures(status)]
        findings.csv["r0-draws"] = subject.per_draw(settings, {"R0": r0})
        if len(r0 := r0[status == 0]):
            record |= {"draws": len(r0), **spread(r0), "above_1": np.mean(r0 > 1)}
            rows.append((f"median of {len(r0):,} draws", f"{record['median']:.6g}"))
            rows.append(("middle 95 %", f"{record['q025']:.4g} to {record['q975']:.4g}"))
            rows.append(("above 1", f"{np.count_nonzero(r0 > 1):,} draws ({100 * record['above_1']:.4g} %)"))
            plots += [_histogram(r0, base.r0[0])] if np.ptp(r0) > 1e-9 * r0.max() else []
    said = [f"{base.r0[0]:.4g} at the baseline values"] * (not base.status[0])
    if "median" in record:
        said.append(
            f"above 1 in {100 * record['above_1']:.3g} % of the draws "
            f"(95 % of them: {record['q025']:.3g} to {record['q975']:.3g})"
        )
    findings.main += [f"R0 is {', and '.join(said)}."] * bool(said)
    findings.csv = {"r0": pd.DataFrame([record]), **findings.csv}
    findings.items += [Table("R0", (), rows, headline=True), *plots] if rows else []
    findings.complete = bool(rows)
    return findings


def _matrix(names: list[str], matrix: Floats, r0: float) -> Plot:
    def draw(figure: Figure) -> None:
        ticks = range(0, len(names), -(-len(names) // MOST_NAMED))
        labels = [typeset(names[i], 20) for i in ticks]
        side, margin = min(0.5 * len(names) + 1.1, 3.2), max(map(text_width, labels)) + 0.45
        upright = len(names) > MOST_NUMBERED or margin > 0.9
        figure.set_size_inches(margin + side + 0.95, side + 0.35 + (bottom := margin if upright else 0.5))
        axes = add_axes(figure, margin, bottom, side, side)
        image = axes.imshow(matrix, cmap="Blues", vmin=0, vmax=matrix.max() or 1)
        axes.grid(False)
        axes.set_xticks(ticks, labels, rotation=90 * upright)
        axes.set_yticks(ticks, labels)
        axes.set(xlabel="Infecting compartment", ylabel="Newly infected compartment", title=f"$R_0$ = {r0:.4g}")
        for (i, j), value in np.ndenumerate(matrix) if len(names) <= MOST_NUMBERED else ():
            axes.text(j, i, f"{value:.3g}", ha="center", va="center", color="w" if value > matrix.max() / 2 else "k")
        figure.colorbar(image, add_axes(figure, margin + side + 0.1, bottom, 0.1, side), label="Infections caused")

    return Plot(
        "r0-matrix", "The next-generation matrix at the baseline, for the compartments of new infections.", draw
    )


def _histogram(r0: Floats, baseline: float) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(4.6, 2.6)
        axes, (low, high) = add_axes(figure, 0.75, 0.45, 3.7, 1.85), (r0.min(), r0.max())
        log, bins = low > 0 and high > 30 * low, int(np.clip(np.sqrt(len(r0)), 5, 60))
        counts, edges = np.histogram(r0, (np.geomspace if log else np.linspace)(low, high, bins + 1))
        axes.stairs(counts, edges, fill=True, color=light())
        if np.isfinite(baseline):
            axes.axvline(baseline, color=colour(1), linewidth=1.1, label="baseline")
        if low / 3 < 1 < 3 * high:
            axes.axvline(1, color=ink(), linestyle="--", linewidth=0.8, label="$R_0 = 1$")
        axes.set(xlabel="$R_0$", ylabel="Draws")
        if log:
            axes.set_xscale("log")
        if axes.get_legend_handles_labels()[0]:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)

    return Plot("r0-draws", "R0 across the draws.", draw)
