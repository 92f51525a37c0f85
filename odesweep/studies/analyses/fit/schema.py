"""The keys of the [fit] section."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, StrictBool, model_validator

from odesweep.engine.inference.schema import MOST_FORECAST_ROWS, DataSettings, Positive
from odesweep.engine.reading.schema import Invalid, Number, Section, Text, Whole

MOST_PARAMETERS = 100

NotNegative = Annotated[Number, Field(ge=0)]


class Bounds(Section):
    min: Number | None = None
    max: Number | None = None
    factor: Number | None = Field(default=None, gt=1)
    log: StrictBool | None = None

    @model_validator(mode="before")
    @classmethod
    def _pair(cls, data: Any) -> Any:
        if isinstance(data, list | tuple) and len(data) == 2:
            return {"min": data[0], "max": data[1]}
        if not isinstance(data, Mapping) or not ("factor" in data or {"min", "max"} <= data.keys()):
            raise Invalid("bounds are needed", "Write [low, high], or { factor = 10 } around the model's value.")
        return data


class Filter(Section):
    parameters: list[Text] | None = None
    step: Literal["solver", "euler"] = "solver"
    parameter_sd: NotNegative = 0.3
    state_sd: NotNegative = 0.0
    parameter_drift: NotNegative = 0.0
    state_drift: NotNegative = 0.0


class Trend(Section):
    level: NotNegative = 2.0
    slope: NotNegative = 0.1
    noise: Positive = 4.0
    initial: Positive = 1000.0


class Network(Section):
    units: list[Annotated[Whole, Field(ge=1, le=2048)]] = Field(default=[256, 64], min_length=1, max_length=8)
    dropout: Number = Field(default=0.2, ge=0, lt=1)
    window: Whole = Field(default=5, ge=1, le=1000)
    epochs: Whole = Field(default=100, ge=1, le=100_000)
    learning_rate: Positive = 1e-3


class Settings(DataSettings):
    parameters: dict[Text, Bounds] = Field(default={}, max_length=MOST_PARAMETERS)
    starts: Whole = Field(default=64, ge=1, le=100_000)
    draws: Whole = Field(default=400, ge=0, le=100_000)
    forecast: Whole = Field(default=0, ge=0, le=MOST_FORECAST_ROWS)
    origins: Whole = Field(default=12, ge=0, le=1000)
    ekf: Filter | None = None
    trend: Trend | None = None
    lstm: Network | None = None
