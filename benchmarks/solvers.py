"""Work-precision of the error-controlled solvers against heyoka, Diffrax, CVODE and SciPy, on one core.

Each contender tries its options, with tolerances half a decade apart, and is then timed with the
fastest setting that meets the error. The slow ones solve only the first draws, which can only lower
their worst error. SciPy calls Python for the rates, and stands for the naive script.
Usage: solvers.py [FIGURE.png] [PART OF A TITLE ...].
"""

import os
import sys
import time
import warnings
from dataclasses import dataclass, field

import contenders
import measure
import numpy as np
import published_models
from matplotlib.figure import Figure
from workloads import AGES, CHITNIS, CHITNIS_LONG, LORENZ, ROBERTSON, SEASONAL, SEIRS, VERTICAL, Workload, of_published

from odesweep.studies.reporting.drawing.style import PALETTE

SOLVERS = {
    "odesweep": contenders.ours,
    "heyoka": contenders.heyoka,
    "Diffrax": contenders.diffrax,
    "CasADi": contenders.casadi,
    "SciPy": contenders.scipy,
    "libRoadRunner": contenders.roadrunner,
}
OPTIONS = {
    "odesweep": ["auto"],
    "heyoka": [4, 16, 64],
    "Diffrax": ["Tsit5", "Dopri8"],
    "CasADi": ["CVODES"],
    "SciPy": ["LSODA"],
    "libRoadRunner": ["CVODE"],
}
LEVELS, NOT_STIFF, ENDEMIC = (1e-6, 1e-9), {"heyoka": (3, 2.5)}, {"heyoka": (5,)}
OTHERS = {"Diffrax": (100, 100), "SciPy": (1000, 1000)}


@dataclass
class Case:
    workload: Workload
    draws: dict  # for each contender
    targets: dict = field(default_factory=dict)  # against a peer, at each level
    reference: tuple = ("heyoka", 1e-15, 4)
    daily: bool = False
    options: tuple = ()

    @property
    def title(self):
        return self.workload.name + (", daily" if self.daily else "")


def cases():
    def draws(count, **others):
        return {"odesweep": count, "heyoka": count, "Diffrax": 256, "SciPy": 16, **others}

    mildly_stiff = (("Diffrax", ["Tsit5", "Dopri8", "Kvaerno5"]),)
    yield Case(VERTICAL, draws(32768), NOT_STIFF | OTHERS)
    yield Case(VERTICAL, {"odesweep": 4096, "heyoka": 4096}, {"heyoka": (5, 5)}, daily=True)
    yield Case(LORENZ, draws(16384), NOT_STIFF | OTHERS)
    yield Case(CHITNIS, draws(16384), NOT_STIFF)
    yield Case(CHITNIS_LONG, draws(8192), ENDEMIC, options=mildly_stiff)
    yield Case(SEIRS, draws(8192), ENDEMIC)
    seasonal = draws(512, heyoka=256, Diffrax=32, CasADi=16, SciPy=4)
    yield Case(SEASONAL, seasonal, {"heyoka": (2.5, 2.5)} | OTHERS, options=mildly_stiff)
    stiff = {"odesweep": 1024, "Diffrax": 256, "CasADi": 64, "libRoadRunner": 64, "SciPy": 16}
    yield Case(ROBERTSON, stiff, {"SciPy": (100, 100)}, ("SciPy", 1e-13, "LSODA"), options=(("Diffrax", ["Kvaerno5"]),))
    yield Case(AGES, {"odesweep": 256, "Diffrax": 64}, {"Diffrax": (15, 15)}, ("Diffrax", 1e-13, "Dopri8"))
    for published in published_models.models(["Rahman"]) if published_models.are_here() else ():
        yield Case(of_published(published), draws(16384), NOT_STIFF)


class Trial:
    """One contender with one setting."""

    def __init__(self, case, name, tolerance, option):
        self.name, self.tolerance, self.option = name, tolerance, option
        times = np.arange(case.workload.end + 1.0) if case.daily else [case.workload.end]
        self.solve = SOLVERS[name](case.workload, tolerance, times, option)
        self.draws = case.workload.draws(case.draws.get(name, 0))

    def values(self, draws):
        return getattr(self.solve, "by_state", np.array)(self.solve(draws))

    def measure(self, true, floor):
        true = true[:, : len(self.draws)]
        self.error = np.max(np.abs(self.values(self.draws) - true) / np.maximum(np.abs(true), floor))
        began = time.perf_counter()
        self.solve(self.draws)
        self.rate = len(self.draws) / (time.perf_counter() - began)
        return self


def tune(case, name, level, true, tried):
    """For each option, the loosest tolerance that meets the level. Gives the fastest of them."""
    passing = []
    for option in dict(case.options).get(name, OPTIONS[name]):

        def trial(exponent, option=option):
            if (name, option, exponent) not in tried:
                tried[name, option, exponent] = Trial(case, name, 10**exponent, option).measure(
                    true, case.workload.floor
                )
            return tried[name, option, exponent]

        exponent = round(np.log10(level))
        while exponent < -2 and trial(exponent).error <= level and trial(exponent + 0.5).error <= level:
            exponent += 0.5
        while exponent > -13.5 and not trial(exponent).error <= level:
            exponent -= 0.5
        passing += [trial(exponent)] if trial(exponent).error <= level else []
    seconds = measure.in_turns(
        {each: lambda each=each: each.solve(each.draws) for each in passing}, 3 * (len(passing) > 1)
    )
    if not passing:
        raise SystemExit(f"{name} never comes within {level:g} on {case.title}")
    return min(passing, key=lambda each: seconds[each].min(initial=np.inf))


def run(case):
    true = Trial(case, *case.reference).values(case.workload.draws(max(case.draws.values())))
    tried = {}
    for i, level in enumerate(LEVELS):
        best = {name: tune(case, name, level, true, tried) for name in case.draws}
        seconds = measure.in_turns({name: lambda each=each: each.solve(each.draws) for name, each in best.items()}, 15)
        rates = {name: len(best[name].draws) / times for name, times in seconds.items()}
        print(f"\n{case.title}, worst error at most {level:g}")
        for name, each in best.items():
            setting = f"{each.option}, tolerance {each.tolerance:.0e}"
            print(f"  {name:14}{setting:28} error {each.error:.1e}  {np.median(rates[name]):,.4g} draws a second")
        ratios = {name: np.median(rates["odesweep"] / rate) for name, rate in rates.items() if name != "odesweep"}
        print("  times as fast:", ", ".join(f"{name} {ratio:.3g}" for name, ratio in ratios.items()), flush=True)
        for name, targets in case.targets.items():
            if i < len(targets):
                measure.verdict(f"  against {name}", ratios[name], targets[i])
    return list(tried.values())


def draw(results, path):
    figure = Figure((9, 0.8 + 2.3 * (rows := -(-len(results) // 3))), layout="constrained")
    lines = {}
    for axes, (case, trials) in zip(figure.subplots(rows, 3, sharex=True).flat, results, strict=False):
        for name, colour in zip(SOLVERS, PALETTE, strict=False):
            points = sorted((each.error, each.rate) for each in trials if each.name == name and each.error < 1e-4)
            # The best rate at each error or below, over all options.
            if points:
                errors, rates = np.transpose(points)
                (lines[name],) = axes.loglog(errors, np.maximum.accumulate(rates), ".-", color=colour)
        axes.set_title(case.title, size=10)
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=6, frameon=False)
    figure.supxlabel("worst relative error", size=10)
    figure.supylabel("draws a second on one core", size=10)
    figure.savefig(path, dpi=100)


def main():
    measure.describe_machine("heyoka", "diffrax", "jax", "casadi", "libroadrunner")
    if hasattr(os, "sched_setaffinity"):  # JAX sizes its pool from this
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    warnings.simplefilter("ignore")  # loose trial tolerances draw warnings, and are judged by their error
    parts = [each for each in sys.argv[1:] if not each.endswith(".png")] or [""]
    results = [(case, run(case)) for case in cases() if any(part in case.title for part in parts)]
    for path in set(sys.argv[1:]) - set(parts):
        draw([each for each in results if not each[0].daily], path)


if __name__ == "__main__":
    main()
