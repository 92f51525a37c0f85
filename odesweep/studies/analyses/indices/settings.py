"""The keys that every method's section has."""

from pydantic import Field, StrictBool

from odesweep.engine.reading.schema import Number, Section


class IndexSettings(Section):
    confidence: Number = Field(0.95, gt=0, lt=1)
    over_time: StrictBool = True
