"""A draw's setting: its tuned parameters, and then its start."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odesweep.engine.compute.autonomous import without_events
from odesweep.engine.compute.draw_solver import Setup
from odesweep.engine.compute.sources import Chain
from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Quantity
from odesweep.engine.setting.schema import Time
from odesweep.engine.setting.start import early_events, started
from odesweep.engine.setting.tuning import Tuned, Tuning
from odesweep.kernels.arrays import Values
from odesweep.kernels.symbolic import graph


class Recipe(NamedTuple):
    """What a study says of the setting, and the outputs that a target may use."""

    time: Time | None
    tuned: Mapping[str, Tuned]
    outputs: Mapping[str, Quantity]
    place: Place


class Setting:
    """Its `setup` has both as sources. `trial` has typical draws: an array for each input that differs between them."""

    def __init__(self, plain: Setup, recipe: Recipe, trial: Values) -> None:
        trial = {name: value for name, value in trial.items() if name not in recipe.tuned}
        plain = replace(plain, given={*plain.given, *recipe.tuned}, fixed=shared(trial))
        self.plain, self.recipe, self.trial = plain, recipe, trial
        self.setup, self.doubts = started(plain, recipe.time, recipe.place / "time")
        self.tuning = Tuning(self.setup, recipe.tuned, recipe.outputs, trial, recipe.place) if recipe.tuned else None
        # The inputs from which its scenarios start too.
        self.starts = dict(self.setup.start.states) if self.setup.start and self.setup.sources else {}
        if self.tuning:
            self.setup = replace(self.setup, sources=(self.tuning.source, *self.setup.sources))
            expected = [] if early_events(plain) else without_events(plain.system)
            self.doubts = self.doubts + [text for text in self.tuning.solver.presolved.doubts if text not in expected]
        self.whole = Chain(self.setup.sources, [leaf for source in self.setup.sources for leaf in source.leaves])
        self.tuned = Chain(self.setup.sources, map(graph.parameter, recipe.tuned))

    def stand_ins(self) -> Values:
        """The trial with a plausible value of each computed input, for checks that must compile nothing."""
        values = dict(self.trial)
        if self.tuning:
            middle = self.tuning.at(np.full((len(self.tuning.names), 1), 0.5))
            values |= dict(zip(self.tuning.names, middle, strict=True))
        initial = self.plain.problem().initial if self.starts else {}
        found = graph.evaluate([initial[state] for state in self.starts], graph.point(values))
        return values | {leaf.name: np.atleast_1d(x) for leaf, x in zip(self.starts.values(), found, strict=True)}


def shared(values: Values) -> dict[str, float]:
    return {name: value for name, value in values.items() if not isinstance(value, np.ndarray)}
