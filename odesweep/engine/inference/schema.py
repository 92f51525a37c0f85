"""The keys that [fit] and [posterior] share, and the rest of [posterior]."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, model_validator

from odesweep.engine.model.inputs import Moment
from odesweep.engine.reading.schema import Formula, Invalid, Number, Section, Text, Whole

MOST_SERIES, MOST_FORECAST_ROWS, MOST_PARTICLES = 1000, 1000, 100_000

Positive = Annotated[Number, Field(gt=0)]
FamilyName = Literal["normal", "lognormal", "poisson", "negative_binomial", "binomial"]


class Observed(Section):
    value: Formula
    incidence: StrictBool = False
    interval: Positive | None = None
    weight: Positive | None = None
    weight_column: Text | None = None
    noise: Positive | None = None
    likelihood: FamilyName | None = None
    sd: Formula | None = None
    dispersion: Formula | None = None
    trials: Formula | None = None  # a number, or the title of a column
    indices: dict[Text, tuple[Text, Text]] | None = None  # for one group of an array: each index's dimension and label

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, data: Any) -> Any:
        return data if isinstance(data, Mapping) else {"value": data}

    @model_validator(mode="after")
    def _interval_needs_incidence(self) -> "Observed":
        if self.interval and not self.incidence:
            raise Invalid("interval applies only to incidence data", "Add incidence = true, or remove it.", "interval")
        for key in "sd", "dispersion", "trials":
            if isinstance(value := getattr(self, key), float) and value <= 0:
                raise Invalid(f"{value:g} is not allowed", "It should be greater than 0.", key)
        return self

    @property
    def columns(self) -> dict[str, str]:
        """The titles of the columns beside its own, by their key."""
        return {key: x for key in ("weight_column", "trials") if isinstance(x := getattr(self, key), str)}

    @property
    def spread(self) -> float | str | None:
        return self.dispersion if self.sd is None else self.sd


class DataSettings(Section):
    data: Any  # a file, or columns by name, which a file becomes when the study is read
    time: Text | None = None
    sheet: Text | None = None
    decimal: Literal[".", ","] | None = None
    date_format: Text | None = None
    origin: Moment | None = None
    source: Text = ""
    observe: dict[Text, Observed] = Field(min_length=1, max_length=MOST_SERIES)
    likelihood: FamilyName = "normal"
    confidence: Number = Field(default=0.95, gt=0, lt=1)

    @property
    def families(self) -> dict[str, FamilyName]:
        return {name: each.likelihood or self.likelihood for name, each in self.observe.items()}


class PosteriorSettings(DataSettings):
    particles: Whole | None = Field(default=None, ge=50, le=MOST_PARTICLES)  # in each run
    forecast: Whole | None = Field(default=None, ge=0, le=MOST_FORECAST_ROWS)
