"""The [accuracy] section. A study without one has its defaults."""

from typing import Any

from pydantic import Field, model_validator

from odesweep.engine.reading.schema import Section, Whole

# By default one draw in so many is solved again, within these limits.
ONE_IN, FEWEST, MOST = 100, 24, 256


class Settings(Section):
    draws: Whole | None = Field(default=None, ge=0, le=100_000)

    @model_validator(mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        return value if not isinstance(value, bool) else {} if value else {"draws": 0}

    def count(self, draws: int) -> int:
        return min(max(FEWEST, min(draws // ONE_IN, MOST)) if self.draws is None else self.draws, draws)
