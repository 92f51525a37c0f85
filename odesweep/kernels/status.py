"""How a draw ended. The codes are stored in ensemble files, so they never change meaning."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    BAD_START = 1
    NOT_FINITE = 2
    STEP_TOO_SMALL = 3
    TOO_MANY_STEPS = 4
    UNDEFINED_OUTPUT = 5


# What happened, and what to do about it.
EXPLANATIONS = {
    Status.BAD_START: (
        "an initial value or a rate is not finite at the start",
        "Look for a division by zero, or a log, root or power of a negative number, and narrow the ranges.",
    ),
    Status.NOT_FINITE: (
        "a state or a rate stopped being finite, however small the step",
        "Look for unbounded growth, or guard the argument that leaves its domain, as in sqrt(max(x, 0)).",
    ),
    Status.STEP_TOO_SMALL: (
        "no step was small enough, so the solution probably blows up",
        "Check the signs in the equations, and look for a denominator that reaches zero.",
    ),
    Status.TOO_MANY_STEPS: (
        "the limit on steps was reached, so the equations are stiff or chatter at a switch",
        "Raise max_steps, narrow the ranges of the fastest rates, or smooth the switch.",
    ),
    Status.UNDEFINED_OUTPUT: (
        "the equations were solved, but an output or a kept value is not finite",
        "Look for a division by zero, a log of zero, or an at() outside the time span.",
    ),
}
