"""The methods, and which of them suits a problem."""

import math
from enum import IntEnum
from typing import NamedTuple


class Method(IntEnum):
    """The codes are stored in ensemble files. Each name is that of a module in `steppers`."""

    RK4 = 1
    TAYLOR = 2
    DOPRI5 = 3
    ROSENBROCK = 4


class Traits(NamedTuple):
    degree: int  # of the step's polynomial
    stages: int  # slopes kept between the ends of a step
    error_order: int  # the power of the step that the error estimate follows
    stability: float  # the longest stable step, times the rate of decay


# A longer step is made from loops, if the model has any.
LONGEST_UNROLLED_TAYLOR_STEP = 2500
# Beyond this many operations the recurrences are slow to compile, and outgrow the instruction cache.
LARGEST_TAYLOR_STEP = 6000
# The same for loops, which do more for each operation that is compiled.
LARGEST_ROLLED_TAYLOR_STEP = 10_000
# The most that is compiled when the user insists on the Taylor method.
LARGEST_FORCED_TAYLOR_STEP = 100_000


def taylor_order(rtol: float) -> int:
    """The work for each unit of time is least near here. Even, so that near tolerances share a kernel."""
    return min(2 * max(3, round(1.6 - 0.58 * math.log10(rtol))), 20)


def traits(method: Method, rtol: float) -> Traits:
    order = taylor_order(rtol)
    return {
        Method.RK4: Traits(3, 3, 4, 2.78),
        Method.TAYLOR: Traits(order, 0, order + 1, 1.3 + 0.37 * order),
        Method.DOPRI5: Traits(4, 5, 5, 3.3),
        Method.ROSENBROCK: Traits(4, 8, 5, math.inf),
    }[method]
