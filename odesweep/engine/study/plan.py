"""A study's sections, checked against its model and made ready to run."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from odesweep.engine.compute.control import LEAST_COST, ControlProblem, ControlSettings
from odesweep.engine.compute.diagnostics import check_start, faint_states, small_values
from odesweep.engine.compute.draw_solver import Setup
from odesweep.engine.compute.infection import Infection, infection_of
from odesweep.engine.compute.seasons import Seasons, Year, seasons_of
from odesweep.engine.compute.solver_settings import SolverSettings
from odesweep.engine.compute.sources import inputs_of
from odesweep.engine.design.by_element import fixed_values
from odesweep.engine.design.design import Design
from odesweep.engine.design.distributions import Range, distribution
from odesweep.engine.design.sampling import Sampler
from odesweep.engine.design.scenarios import BASELINE, MOST_SCENARIOS, opponents
from odesweep.engine.design.user_draws import user_columns
from odesweep.engine.inference.posterior import Posterior
from odesweep.engine.inference.schema import PosteriorSettings
from odesweep.engine.model.model import Model
from odesweep.engine.model.system import END, START
from odesweep.engine.reading.dimensions import condensed
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.keys import members
from odesweep.engine.reading.schema import Invalid, Keyed, Number, Quantity, Section, Text
from odesweep.engine.setting.doubts import doubts_of
from odesweep.engine.setting.schema import Target, Time
from odesweep.engine.setting.setting import Recipe, Setting
from odesweep.engine.setting.study_solver import StudySolver
from odesweep.engine.setting.tuning import Tuned, tuned_inputs
from odesweep.errors import suggest
from odesweep.kernels.arrays import Values
from odesweep.kernels.solve.launch import Stepping
from odesweep.kernels.symbolic import graph

# A study is refused if none of this many draws can start.
TRIAL_DRAWS = 256


class Keep(Section):
    trajectories: list[Text] = []
    precision: Literal["float64", "float32"] = "float64"
    compression: Literal["none", "gzip"] = "none"


class StudyFile(Section):
    """The sections that shape the ensemble. Each analysis adds one of its own."""

    name: Text = "study"
    about: Text = ""
    model: Any
    schedule: Any = None  # it becomes a part of the model when the study is read
    period: Number | None = Field(default=None, gt=0)
    set: dict[Text, Any] = {}  # this and `vary` have a key for each element once the study is read
    time: Time | None = None
    vary: dict[Text, Range] = {}
    design: Design = Field(default_factory=Design)
    outputs: dict[Keyed, Quantity] = {}
    keep: Keep = Field(default_factory=Keep)
    solver: SolverSettings = Field(default_factory=SolverSettings)
    control: ControlSettings | None = None
    scenarios: dict[Text, dict[Text, Any]] | None = Field(default=None, min_length=1, max_length=MOST_SCENARIOS)
    tune: dict[Text, Target] | None = Field(default=None, min_length=1)
    posterior: PosteriorSettings | None = None

    @property
    def varied(self) -> list[str]:
        return [*self.vary, *(self.design.values or ())]

    @property
    def controls_each_draw(self) -> bool:
        return bool(self.control and self.control.each_draw and self.varied)

    @property
    def design_text(self) -> str:
        if self.posterior:
            return f"{self.design.draws:,} draws from the posterior, seed {self.design.seed}"
        return self.design.text(self.varied)

    def stepping(self, place: Place) -> Stepping:
        start, end = (self.time.start, self.time.end) if self.time else (0.0, 0.0)
        return self.solver.stepping(start, end, place / "solver")


class Plan:
    def __init__(self, file: StudyFile, model: Model, place: Place) -> None:
        self.file, self.model, self.place = file, model, place
        self.draws, self.seed = file.design.draws, file.design.seed
        system = model.system
        self.stepping = file.stepping(place)
        start, end = self.stepping.start, self.stepping.end
        span = {START.name: start, END.name: end} if file.time else {START.name: start}

        if file.time:
            system.check_span(start, end, place / "time")
        self.changes = self._changes()
        baseline = system.defaults | self.changes | span
        self.varied = self._distributions(baseline)
        self.tuned = self._tuned()
        self.fixed = {
            name: value for name, value in baseline.items() if name not in self.varied and name not in self.tuned
        }

        self.given = {*self.changes, *self.varied, *self.tuned}
        self.sampler = Sampler(file.design, self.varied, file.varied, place)
        self.year = Year(file.period, self.stepping) if file.period else None
        if file.time and file.time.cycle:
            self._check_cycle(file.time)
        self.kept = self._kept()
        random = np.random.default_rng(0)
        trial = self.fixed | {name: each.quantiles(random.random(TRIAL_DRAWS)) for name, each in self.varied.items()}
        if file.scenarios and not (file.outputs or self.kept or file.posterior):
            raise (place / "scenarios").error("there is nothing to compare", "Add [outputs], or [keep].")
        self.setting = self.setting_for(self.varied, trial)
        self.solver = self.solver_for(self.setting)
        self.setup, self.scenarios, self.draw_solver = (
            self.solver.setup,
            self.solver.scenarios,
            self.solver.solvers[BASELINE],
        )
        self.outputs = self.draw_solver.outputs.entries  # by the name of each element
        self.control = self._control(file.control) if file.control else None
        self.control_of_each = self.control if file.controls_each_draw else None
        self.output_names = [*self.outputs, *[LEAST_COST] * file.controls_each_draw]
        gridded = file.time and (self.kept or file.time.every or self.control_of_each)
        self.grid = file.time.grid() if file.time and gridded else np.unique([start, end])
        self.posterior = None
        if file.posterior:
            self.posterior = Posterior(
                file.posterior, self.setting.setup, self.varied, file.design, self.sampler, place
            )

        if self.year:
            self.seasons("period").check(self.baseline, place / "period")
        self.warnings = system.doubts + self.draw_solver.outputs.doubts + self.draw_solver.presolved.doubts
        self.warnings += self.setting.doubts + self._doubts(baseline) + self._start_doubts()
        self.warnings += self._unused() if self.output_names or self.kept or self.posterior else []

    def setting_for(self, given: Collection[str], trial: Values, rtol: float | None = None) -> Setting:
        """With these inputs given beside those in [set]. In the trial, those that differ between draws are arrays."""
        system, file, stepping = self.model.system, self.file, replace(self.stepping, rtol=rtol or self.stepping.rtol)
        against = opponents(file.scenarios or {}, system)
        plain = Setup(system, {*self.changes, *given}, {}, self.stepping, self.year, against=against)
        return Setting(plain.stepped(stepping), Recipe(file.time, self.tuned, file.outputs, self.place), trial)

    def solver_for(self, setting: Setting) -> StudySolver:
        return StudySolver(setting, self.file.scenarios or {}, self.kept)

    def _start_doubts(self) -> list[str]:
        """Also refuses a start or a scenario that suits none of the trial's draws."""
        system, trial, doubts = self.model.system, self.setting.stand_ins(), list[str]()
        if self.draw_solver.solves or self.control or self.posterior:
            check_start(system, self.given, trial)
            typical = {name: np.median(values) for name, values in trial.items()}
            doubts += small_values(system, self.given, typical, self.stepping.atol)
            doubts += faint_states(system, self.given, typical, self.stepping)
        for scenario in self.scenarios.values():
            scenario.check(trial)
        return doubts + doubts_of(self.solver, {*self.changes, *self.varied}, trial)

    def _tuned(self) -> dict[str, Tuned]:
        tuned = tuned_inputs(self.file.tune or {}, self.model.system, self.place / "tune")
        for name in (name for name in tuned if name in self.varied or name in self.changes):
            fault = f"{name} is also {'varied' if name in self.varied else 'in [set]'}"
            raise (self.place / "tune" / tuned[name].key.text).error(fault, "Remove one. Tuning finds its value.")
        return tuned

    @property
    def baseline(self) -> dict[str, float]:
        """Every input at the model's value, or at the one in [set]. Nothing is tuned."""
        return self.baseline_of(self.varied)

    def untuned(self, values: Values) -> dict[str, Any]:
        """Without the parameters that are tuned, so that a solver tunes them afresh."""
        return {name: value for name, value in values.items() if name not in self.tuned}

    def refuse_tuned(self, names: Collection[str], place: Place) -> None:
        for name in (name for name in names if name in self.tuned):
            raise place.error(f"{name} is tuned, so it follows the other parameters", "Name its target instead.")

    def baseline_of(self, names: Collection[str]) -> dict[str, float]:
        """With a number also for those of these initial values that are formulas."""
        span = {name: self.fixed[name] for name in (START.name, END.name) if name in self.fixed}
        values = self.model.system.defaults | self.changes | span
        return values | {name: float(x) for name, x in self.formula_values(names, values, ()).items()}

    def formula_values(self, names: Collection[str], values: Values, changed: Collection[str]) -> dict[str, Any]:
        """Those of the names that are initial values with a formula, unless [set] or a change gives them a value."""
        system, given = self.model.system, {*self.changes, *changed}
        initial, found = system.initial(given), [x for x in names if x not in given and x not in system.defaults]
        return dict(zip(found, graph.evaluate([initial[name] for name in found], graph.point(values)), strict=True))

    def infection(self, section: str) -> Infection:
        return infection_of(self.model.system, self.given, self.fixed, self.place / section)

    def seasons(self, section: str) -> Seasons:
        if self.year is None:
            remedy = "Give it at the top of the study, above the first section, as in period = 365."
            raise (self.place / section).error("this needs the period of the forcing", remedy)
        return seasons_of(self.model.system, self.given, self.year, self.place / section)

    def _control(self, settings: ControlSettings) -> ControlProblem:
        file, place = self.file, self.place / "control"
        if file.time is None or file.time.cycle:
            remedy = 'Give [time] an end, and no cycle. To start on the cycle, write initial = "cycle".'
            raise place.error("control needs a time span from the initial values", remedy)
        if file.controls_each_draw and LEAST_COST in file.outputs:
            raise (self.place / "outputs" / LEAST_COST).error("[control] makes an output of this name", "Rename it.")
        return ControlProblem(self.model.system, settings, self.given, self.stepping, place, self.setup.problem())

    def _check_cycle(self, time: Time) -> None:
        turns = (time.end - time.start) / (period := self.seasons("time").period)
        if abs(turns - round(turns)) > 1e-9 * turns:
            fault = "on a cycle the span must be a whole number of periods"
            raise (self.place / "time" / "end").error(
                fault, f"Write end = {time.start + max(1, round(turns)) * period:.10g}."
            )

    def _changes(self) -> dict[str, float]:
        changes = {}
        for key, value in fixed_values(self.file.set, self.model.system, None, self.place / "set").items():
            place = self.place / "set" / key
            name = self.model.system.settable(key, place)
            self.model.system.check_range(name, value, value, place)
            changes[name] = value
        return changes

    def _distributions(self, baseline: Mapping[str, float]) -> dict[str, Any]:
        system, varied = self.model.system, dict[str, Any]()
        formulas = [
            name for key in self.file.vary if (name := system.settable(key, self.place / "vary" / key)) not in baseline
        ]
        baseline = {**baseline, **self.formula_values(formulas, baseline, ())}
        for key, entry in self.file.vary.items():
            place = self.place / "vary" / key
            name = system.settable(key, place)
            if name in varied:
                raise place.error(f"{name} is varied twice", "Remove one.")
            if name in self.changes and entry.spread is None:
                raise place.error(f"{name} is also in [set]", "Remove one. Only a spread can vary around a set value.")
            try:
                varied[name] = distribution(entry, float(baseline[name]))
            except Invalid as invalid:
                raise place.error(invalid.fault, invalid.remedy) from None
            system.check_range(name, varied[name].low, varied[name].high, place)
        for name, column in user_columns(self.file.design.values).items():
            if name in varied or name in self.changes:
                place = self.place / ("vary" if name in varied else "set") / name
                raise place.error(f"{name} is also a column of the table", "Remove it here, or list the columns.")
            system.check_range(name, column.low, column.high, self.place / "design")
            varied[name] = column
        return varied

    def _kept(self) -> list[str]:
        place, names = self.place / "keep" / "trajectories", self.model.system.names
        kept = []
        for key in self.file.keep.trajectories:
            if not (found := members(self.model.system.meant(key) or key, names, place)):
                remedy = (
                    f"{suggest(key, self.model.system.homes)} To keep a formula, name it in the model's [definitions]."
                )
                raise place.error(f"the model has no state or definition {key!r}", remedy)
            kept += found
        if kept and self.file.keep.precision == "float32" and 0 < self.stepping.atol < np.finfo(np.float32).tiny:
            fault = f"float32 cannot hold values as small as atol, {self.stepping.atol:g}"
            raise (self.place / "keep" / "precision").error(fault, 'Use "float64".')
        if kept and self.file.time is None:
            raise place.error("a kept trajectory needs a time span", "Add a [time] section with an end.")
        return list(dict.fromkeys(kept))

    def _doubts(self, baseline: Mapping[str, float]) -> list[str]:
        astray = [
            f"{name} is {baseline[name]:g} in the model, but its draws lie around {each.quantiles(0.5):.3g}. "
            "The arguments of lognormal are the mean and sd of the natural logarithm."
            for name, each in self.varied.items()
            if each.family == "lognormal"
            and baseline.get(name, 0) > 0
            and abs(each.arguments[0] - math.log(baseline[name])) > 2 * abs(each.arguments[0] - baseline[name]) + 0.5
        ]
        return astray + [
            f"{name} is {baseline[name]:g} in the model, but its normal distribution gives negative values. "
            "Add min = 0 if it cannot be negative."
            for name, each in self.varied.items()
            if each.family == "normal" and baseline.get(name, 0) > 0 and each.quantiles(0.5 / self.draws) < 0
        ]

    def _unused(self) -> list[str]:
        reads = self.solver.reads | (self.posterior.prediction.solver.presolved.reads if self.posterior else set())
        if self.control:
            reads = reads | inputs_of(self.control.roots) | self.setting.whole.reads
        used = {leaf.name for leaf in reads}
        idle = condensed(name for name in self.varied if name not in used)
        return [f"{name} is varied, but nothing in this study depends on it." for name in idle]
