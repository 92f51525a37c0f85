"""The solver's settings, as a study file or a call gives them."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, model_validator

from odesweep.engine.reading.document import Place
from odesweep.engine.reading.schema import Invalid, Number, Section, Whole
from odesweep.kernels.codegen.methods import Method
from odesweep.kernels.solve.launch import Stepping

RTOL = 1e-6
# With a step of the user's choice the test only guards against ruin, so it is looser.
RTOL_WITH_DT = 1e-4
# A value less than this many atol is solved to fewer than two digits.
RESOLVED = 100
MOST_FIXED_STEPS = 100_000_000


class SolverSettings(Section):
    method: Literal["auto", "taylor", "dopri5", "rosenbrock", "rk4"] = "auto"
    dt: Number | None = Field(default=None, gt=0)
    rtol: Number | None = Field(default=None, ge=1e-14, le=0.1)
    atol: Number | None = Field(default=None, ge=1e-300)
    max_steps: Whole = Field(default=1_000_000, ge=1, le=1_000_000_000)

    @model_validator(mode="after")
    def _step_needs_method(self) -> SolverSettings:
        if self.dt is not None and self.method != "rk4":
            raise Invalid('dt belongs to method = "rk4"', "Name that method, or remove dt and give rtol.", "dt")
        return self

    def stepping(self, start: float, end: float, place: Place) -> Stepping:
        if self.dt is not None and (end - start) / self.dt > MOST_FIXED_STEPS:
            fault = f"this takes more than the limit of {MOST_FIXED_STEPS:,} steps"
            raise (place / "dt").error(fault, "Use a longer step, or leave it out and give rtol.")
        if 0 < end - start < 1e-9 * abs(start) or end - start > 1e300:
            raise place.error("double precision cannot resolve this time span", "Shift or rescale the time.")
        rtol = self.rtol or (RTOL_WITH_DT if self.dt else RTOL)
        return Stepping(
            start,
            end,
            None if self.method == "auto" else Method[self.method.upper()],
            self.dt,
            rtol,
            self.atol or 0.0,
            self.max_steps,
        )


def describe(stepping: Stepping) -> str:
    method = stepping.method.name.lower() if stepping.method else "auto"
    step = f"a step of {stepping.dt:g}, shortened where needed to meet " if stepping.dt else ""
    return f"{method} with {step}rtol = {stepping.rtol:g}" + f", atol = {stepping.atol:g}" * bool(stepping.atol)
