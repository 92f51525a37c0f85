"""The equilibria and their stability, at the baseline and across the draws."""

from concurrent.futures import Executor

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from odesweep.engine.compute.steady_state import usual_kinds
from odesweep.kernels.steady.small_matrices import growth
from odesweep.studies.analyses.equilibria.settings import Settings, equilibria
from odesweep.studies.reporting.drawing.axes import add_axes
from odesweep.studies.reporting.drawing.style import (
    colour,
    ink,
)
from odesweep.studies.reporting.drawing.text import (
    with_unit,
)
from odesweep.studies.reporting.findings import Findings, Plot, Table
from odesweep.studies.reporting.spreads import shown, spread, summary
from odesweep.studies.reporting.subject import Subject

Complex = NDArray[np.complex128]


def analyse(subject: Subject, settings: Settings, pool: Executor) -> Findings:
    plan, findings = subject.plan, Findings("Equilibria")
    steady, states, kinds = equilibria(plan), list(plan.model.states), usual_kinds(plan.model.system)
    findings.warnings += [text for text in steady.left_out if text not in plan.warnings]
    values, verdicts, draws, spectra = [], [], [], {}
    for kind in kinds:
        y, eigenvalues = steady.stability(kind, subject.baseline, 1, 1)
        table = pd.DataFrame({"kind": kind, "state": states, "baseline": y[:, 0]})
        verdict = {"kind": kind, "baseline": _verdict(y[0, 0], eigenvalues), "growth": growth(eigenvalues)[0]}
        if not np.isnan(y[0, 0]):
            spectra[kind] = eigenvalues[:, 0]
        if plan.varied:
            subject.progress(f"Finding the {kind} equilibria", 0, 0)
            y, eigenvalues = steady.stability(kind, *subject.values(settings), subject.threads)
            found, rates = ~np.isnan(y[0]), growth(eigenvalues)
            verdict |= {
                "draws": len(found),
                "found": found.sum(),
                "stable": (rates < 0).sum(),
                "unstable": (rates > 0).sum(),
            }
            draws.append(
                subject.per_draw(settings, {"growth rate": rates, **dict(zip(states, y, strict=True))}, kind=kind)
            )
            if found.any():
                table = table.assign(draws=found.sum()).join(pd.DataFrame(map(spread, y[:, found])))
        values.append(table)
        verdicts.append(verdict)
    findings.csv = {"equilibria": pd.concat(values), "equilibria-stability": pd.DataFrame(verdicts)}
    if spectra:
        parts = (
            pd.DataFrame({"kind": kind, "real": each.real, "imaginary": each.imag}) for kind, each in spectra.items()
        )
        findings.csv["equilibria-eigenvalues"] = pd.concat(parts)
    if draws:
        findings.csv["equilibria-draws"] = pd.concat(draws)

    findings.text.append(
        "An equilibrium is stable if its growth rate, the largest real part of an eigenvalue of the Jacobian, is "
        "negative. A zero eigenvalue, such as one from a conserved total, is ignored. "
        + (
            "Where there are several endemic equilibria, the one shown is reached from a heavily infected population."
            if "endemic" in kinds
            else "This is the steady state that the initial values lead to."
        )
    )
    if "disease-free" in kinds and "disease-free" not in spectra:
        findings.text.append(
            "At the baseline there is no disease-free equilibrium: infection arrives from outside, or the uninfected "
            "population does not settle to a constant size."
        )
    findings.items += [
        _stability(verdicts),
        *(_states(table) for table in values if table.iloc[:, 2:].notna().any(axis=None)),
    ]
    said = [f"the {x['kind']} equilibrium is {x['baseline']}" for x in verdicts if x["kind"] in spectra]
    said += [f"no {x['kind']} equilibrium was found" for x in verdicts if x["kind"] not in spectra]
    findings.main.append(f"At the baseline values {', and '.join(said)}.")
    if spectra:
        findings.items.append(_plane(spectra, plan.model.system.file.time_unit))
    return findings


def _verdict(first_state: float, eigenvalues: Complex) -> str:
    rate = growth(eigenvalues)[0]
    if np.isnan(rate):
        return "none found" if np.isnan(first_state) else "not differentiable"
    return "stable" if rate < 0 else "unstable" if rate > 0 else "neutral"


def _stability(verdicts: list[dict]) -> Table:
    counts = [key for key in ("draws", "found", "stable", "unstable") if key in verdicts[0]]
    rows = [
        (each["kind"], each["baseline"], shown(each["growth"]), *(f"{each[key]:,}" for key in counts))
        for each in verdicts
    ]
    return Table(
        "Stability", ("equilibrium", "at the baseline", "growth rate", *counts), rows, range(2, 3 + len(counts)), True
    )


def _states(table: pd.DataFrame) -> Table:
    kind = table["kind"].iloc[0]
    return summary("The steady state" if kind == "steady-state" else f"The {kind} equilibrium", table, "state")


def _plane(spectra: dict[str, Complex], unit: str) -> Plot:
    def draw(figure: Figure) -> None:
        figure.set_size_inches(5.0, 2.8)
        axes, every = add_axes(figure, 0.85, 0.45, 4.0, 2.05), np.concatenate(list(spectra.values()))
        sizes = abs(every.real[np.isfinite(every) & (every.real != 0)])
        if len(sizes) and sizes.max() > 30 * sizes.min():
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(max(sizes.min(), 1e-4 * sizes.max()))))
            axes.tick_params(axis="x", labelsize="small")
        axes.axvline(0, color=ink(), linewidth=0.6)
        for kind, each in spectra.items():
            style = {"marker": "x", "color": colour(1)} if kind == "endemic" else {"marker": "o", "color": colour(0)}
            axes.plot(each.real, each.imag, linestyle="", fillstyle="none", markersize=5, label=kind, **style)  # type: ignore[arg-type]
        axes.set(xlabel=with_unit("Real part", unit and f"1/{unit}"), ylabel="Imaginary part")
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)

    return Plot(
        "equilibria-eigenvalues",
        "Eigenvalues at the baseline. An equilibrium is unstable if any lies to the right of the line.",
        draw,
    )
