"""The keys of [time] and [tune]."""

from __future__ import annotations

import math
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from odesweep.engine.reading.schema import Formula, Invalid, Number, Section
from odesweep.kernels.arrays import Floats

MOST_GRID_TIMES = 1_000_000
# With no `every`, the grid has a round spacing and at most this many intervals.
DEFAULT_INTERVALS = 500
MOST_TUNED = 50


class Time(Section):
    start: Number = 0.0
    end: Number
    every: Number | None = Field(default=None, gt=0)
    cycle: StrictBool = False
    initial: Literal["endemic", "disease-free", "steady-state", "cycle"] | None = None
    burn_in: Number | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _ordered(self) -> Time:
        if self.end <= self.start:
            raise Invalid(f"the end ({self.end:g}) is not after the start ({self.start:g})", "Raise it.", "end")
        if self.every and (self.end - self.start) / self.every > MOST_GRID_TIMES:
            raise Invalid(f"this gives more than the limit of {MOST_GRID_TIMES:,} times", "Raise it.", "every")
        if len(starts := [key for key in ("cycle", "initial", "burn_in") if getattr(self, key)]) > 1:
            raise Invalid(f"{starts[0]} and {starts[1]} both say where a draw starts", "Keep one.", starts[1])
        return self

    def start_text(self) -> str:
        """For a report."""
        if self.initial or self.burn_in:
            where = {"cycle": "on its cycle", "steady-state": "at its steady state"}.get(
                self.initial or "", f"at its {self.initial} equilibrium"
            )
            return "each draw starts " + (f"after a burn-in of {self.burn_in:g}" if self.burn_in else where)
        return "on each draw's cycle" * self.cycle

    def grid(self) -> Floats:
        """Evenly spaced times from the start, and the end."""
        span = self.end - self.start
        unit = 10.0 ** math.floor(math.log10(span) - math.log10(DEFAULT_INTERVALS))
        every = self.every or next(m * unit for m in (1, 2, 5, 10, 20) if m * unit * DEFAULT_INTERVALS >= span)
        counts = np.arange(max(1, math.ceil(span / every - 1e-9)))
        # Dividing by 10 gives 0.3 where multiplying by 0.1 gives 0.30000000000000004.
        offsets = counts / (1 / every) if (1 / every).is_integer() else counts * every
        return np.append(self.start + offsets, self.end)


def _range(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise Invalid("two numbers are needed", "Write within = [low, high].")
    return value


class Target(Section):
    """A parameter is tuned `within` a range, `so_that` one formula `equals` another."""

    so_that: Formula
    equals: Formula
    within: Annotated[tuple[Number, Number], BeforeValidator(_range)]

    @model_validator(mode="after")
    def _ordered(self) -> Target:
        if not self.within[0] < self.within[1]:
            raise Invalid("this range leaves no room", "Write [low, high], with low below high.", "within")
        return self

    def __str__(self) -> str:
        return f"tuned within [{self.within[0]:.6g}, {self.within[1]:.6g}] so that {self.so_that} = {self.equals}"
