"""How a draw ended. The codes are stored in ensemble files, so they never change meaning."""

from enum import IntEnum


class Status(IntEnum):
    OK = 0
    BAD_START = 1
    NOT_FINITE = 2
    STEP_TOO_SMALL = 3
    TOO_MANY_STEPS = 4
    UNDEFINED_OUTPUT = 5
    BLOW_UP = 6
    NO_DISEASE_FREE = 7
    NO_NEXT_GENERATION = 8
    NO_ENDEMIC = 9
    NO_DERIVATIVE = 10
    NOT_PERIODIC = 11
    NO_CYCLE = 12
    LONGER_CYCLE = 13
    NOT_CONVERGED = 14
    NOT_STEERED = 15
    UNDERFLOW = 16
    ENDLESS_EVENTS = 17
    BAD_EVENT = 18
    NO_STEADY_STATE = 19
    NOT_TUNED = 20
    NO_LIKELIHOOD = 21


# Never stored: one solver leaves this on a draw that the next should take over.
HANDED_ON = 100
# Never stored: added to the status of a draw in which a state fell below the edge of the range of doubles.
UNDERFLOWED, EDGE = 200, 1e-290
# The attempts between two looks at how a draw is getting on.
REVIEW_EVERY = 32


# What happened, and what to do about it.
EXPLANATIONS = {
    Status.BAD_START: (
        "an initial value or a rate is not finite at the start",
        "Look for a division by zero, or a log, root or power of a negative number, and narrow the ranges.",
    ),
    Status.NOT_FINITE: (
        "a state or a rate stopped being finite, however small the step",
        "Keep each function's argument in its valid range, as in sqrt(max(x, 0)).",
    ),
    Status.STEP_TOO_SMALL: (
        "the error test failed however small the step",
        "Look for a denominator that reaches zero, or a rate that is enormous, even for an instant.",
    ),
    Status.TOO_MANY_STEPS: (
        "the limit on steps was reached, so the solution changes very fast or chatters at a switch",
        "Raise max_steps, or smooth the switch.",
    ),
    Status.BLOW_UP: (
        "the solution blows up",
        "Check the signs in the equations, narrow the ranges, or end the run earlier.",
    ),
    Status.UNDEFINED_OUTPUT: (
        "the equations were solved, but an output or a kept value is not finite",
        "Look for a division by zero, a log of zero, or an at() outside the time span.",
    ),
    Status.NO_DISEASE_FREE: (
        "there is no disease-free equilibrium or cycle, and so no R0",
        "Set any inflow of infected to 0, and check that the uninfected population settles to a constant size.",
    ),
    Status.NO_NEXT_GENERATION: (
        "the conditions of the next-generation method do not hold, so R0 is undefined",
        "Check that [infection] has every new infection, that no rate is negative, that infection dies out "
        "without new cases, and that the disease-free population is stable and not empty.",
    ),
    Status.NO_ENDEMIC: (
        "no endemic equilibrium was found",
        "There is usually none where R0 < 1, or where susceptibles are not replenished. steady_state(x) has a value "
        "in those cases too.",
    ),
    Status.NO_DERIVATIVE: (
        "a derivative is infinite or undefined",
        "Look for sqrt(x) at x = 0, a tie, a peak on a plateau, a condition that never holds, or a threshold "
        "that the solution only touches.",
    ),
    Status.NOT_PERIODIC: (
        "the forcing does not repeat with the given period",
        "Give its true period, and take out any trend or single event.",
    ),
    Status.NO_CYCLE: (
        "the solution reached no cycle of up to 8 periods within 1,000 periods",
        "It may be chaotic, have a period of its own, or grow without bound.",
    ),
    Status.LONGER_CYCLE: (
        "the cycle is longer than one period, and the time span is not a whole number of cycles",
        "Make the span a multiple of the cycle's length. A [cycle] section gives the lengths.",
    ),
    Status.NOT_CONVERGED: (
        "the search for the optimal controls did not converge",
        'With method = "sweep", lower averaging or use method = "auto". Otherwise raise max_iterations or tolerance, '
        "or add a small quadratic cost to each control.",
    ),
    Status.NOT_STEERED: (
        "the cost of the controls and its gradient could not be computed to the tolerance",
        "The model may be very stiff, blow up, chatter between switches, or have an infinite slope at a control's "
        "bound. Narrow the bounds, smooth the formula, or use more intervals.",
    ),
    Status.UNDERFLOW: (
        "a state fell below 1e-290, too small for double precision, and could have grown back",
        "Give it a small inflow, such as imported cases, write the equation for its logarithm, or narrow the ranges.",
    ),
    Status.ENDLESS_EVENTS: (
        "events fired without end, or the solution chattered between switches",
        "Put a gap between the conditions that turn something on and off, or give the event a delay or once = true.",
    ),
    Status.BAD_EVENT: (
        "an event's time is undefined, its delay is negative, its interval is not positive, or too many of its "
        "delayed firings are pending",
        "Narrow the ranges, or raise the event's max_pending.",
    ),
    Status.NO_STEADY_STATE: (
        "the initial values lead to no stable steady state",
        "The solution may oscillate, grow without bound, or stay balanced between two states. Plot it over a long "
        "time.",
    ),
    Status.NOT_TUNED: (
        "no value within the range of [tune] meets the target",
        "Widen the range, or narrow the ranges of the other parameters. An output that jumps may also skip its target.",
    ),
    Status.NO_LIKELIHOOD: (
        "the likelihood is undefined",
        "An sd or a dispersion must be above 0, and the value of a binomial series between 0 and 1.",
    ),
}
