"""Arrays and tables that a caller passes in."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from odesweep.engine.reading.document import Place
from odesweep.errors import InputError
from odesweep.kernels.arrays import Floats


def real_numbers(values: Any, place: Place) -> Floats:
    """Masked values become NaN. Dates and durations are refused, since NumPy would count nanoseconds."""
    try:
        kind = np.asarray(values).dtype.kind
        if kind in "mM":
            raise place.error("these are dates or durations", "Convert them to numbers in the model's unit of time.")
        if kind == "c":
            raise TypeError
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.asarray(values, np.float64)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise place.error("these are not real numbers", "Give numbers, and leave out columns of text.") from None


def check_same_order(columns: Iterable[Any], place: Place) -> None:
    """Rows are paired by position, so pandas columns with the same labels in another order are a mistake."""
    indices = [column.index for column in columns if hasattr(column, "iloc")]
    for index in indices[1:]:
        if len(index) == len(indices[0]) and not index.equals(indices[0]) and index.isin(indices[0]).all():
            raise place.error(
                "the columns have their rows in different orders", "Sort them alike, as by .sort_index()."
            )
