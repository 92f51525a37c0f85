"""The memory of a block: one register's worth of draws, and all that the solver knows about them.

Each name below is an attribute of a block in compiled code, and takes one row of lanes or several.
Keeping this in memory, not in local variables, leaves the registers to the equations, and lets the
solver work on several blocks in turn so that one fills the waits of another.
"""

from collections.abc import Mapping

SETTINGS = (
    *("start", "end", "first_step", "longest_step", "least_growth", "rtol", "atol", "most_steps"),
    *("shortest_step", "stability", "stiff_cost", "held", "first_review", "asked_rtol", "reach"),
)
VALUES = (
    *SETTINGS,
    "draw",  # which draw the lane holds
    "t0",
    "t1",
    "error",  # the error of the step from t0 to t1, as a share of the tolerance
    "wanted",  # the length that the next step should have
    "stop",  # the last time before the next switch, or the end
    "resume",  # the first time after that switch
    "pace",  # how fast the variable of the step's polynomial runs
    "stretched",  # the length to try for the next weighted Taylor step, or 0
    "column",  # the index of the next grid time to keep
    "next_kept",  # that time
    "poison",  # NaN once a kept value is not finite
    "review",  # the count of attempts at which to look at the draw's progress
    "reviewed",  # its time at the last review
    "change",  # how fast its states changed at the last reviews
    "waited",  # steps since a lane fell idle, each times the share of lanes that were
    "streak",  # attempts that were rejected in a row
    "forced",  # steps in a row that were taken although they failed the error test
    "next_care",  # the count of attempts from which the floors may be looked at again
    "smallest_start",  # the smallest initial value that is not 0
    "deep",  # see `interpolant.DEEP_ALLOWANCE`
    "alarm",  # the next time at which something is due
    "landing",  # the time from which steps are brief, since a jump is near
    "brief",  # their length
    "restarted",  # the time of the start, or just past the last stop
    "horizon",  # values are reported up to here: t1, or just before it if a jump comes there
    "stride",  # the length of the last step
    "action",  # the code of the last jump
    "acted",  # its time
    "crowd",  # jumps in a row with next to no time between them
    "stops",  # times at which jumps were made
    "culprit",  # the last event that acted, or -1
    "status",
    "attempts",
    "retries",
    "negative",  # the first compartment to go clearly negative, or -1
)
MASKS = (
    "loaded",  # holds a draw whose results are not yet written
    "running",
    "fresh",  # at the start or just past a switch, so f0 is not known
    "unlimited",  # the Taylor coefficients would have allowed a longer step than was wanted
    "expanded",  # the stiff method's polynomial is that of the last attempt
    "weighted",  # the step's Taylor series has weights, which are not yet in its polynomial
    "parked",  # at a stop, and waiting a step for lanes that are about to reach theirs
    "pending",  # a jump may come at t1
    "emerging",  # some state has a floor because it rises from nothing
    "noisy",  # some state has a floor because its rate is rounding noise
    "sinking",  # some state is near the smallest double
    "underflowed",  # some state fell below it
)
# The fact that gives each array's number of rows.
ARRAYS = {
    "inputs": "input_count",
    "constants": "constant_count",
    **dict.fromkeys(("y0", "f0", "y1", "f1"), "states"),
    "floors": "states",  # the absolute part of each state's tolerance
    "noise": "states",  # what is left of it once the state has emerged
    "stages": "stage_rows",
    "polynomial": "polynomial_rows",
    "weights": "weight_rows",  # see `codegen.stabilised_weights`
    "matrix": "matrix_rows",
    "before": "tracked_rows",  # the value and slope of each watched expression and each guard at t0
    "after": "tracked_rows",  # and at t1
    "rivals": "peak_rows",  # the height of an earlier wave, which a later one must clearly pass
    "sample_times": "samples",
    "found": "found_count",  # final states, then a value and a time for each watched expression, then each sample
    "adjoint": "adjoint_rows",  # the output's slope by each state, and then by each constant
}
# What a draw takes with it to the stiff method. These lie together, and are also the array "carried".
CARRIED = (
    *("wanted", "column", "next_kept", "poison", "review", "reviewed", "next_care", "smallest_start"),
    *("acted", "crowd", "stops", "culprit", "attempts", "retries", "negative"),
    *("emerging", "noisy", "sinking", "underflowed", "floors", "noise", "rivals", "sample_times", "found"),
)
# The two ends of a step. Moving on swaps their places, so nothing is copied.
BEHIND, AHEAD = ("t0", "y0", "f0", "before"), ("t1", "y1", "f1", "after")


def offsets(facts: Mapping[str, int]) -> dict[str, int]:
    """The first row of each attribute, and under "size" the rows of a whole block."""
    result, row = {}, 0
    for name in dict.fromkeys((*BEHIND, *AHEAD, *CARRIED, *VALUES, *MASKS, *ARRAYS)):
        result[name] = row
        row += facts[ARRAYS[name]] if name in ARRAYS else 1
    return result | {"size": row, "carried": result[CARRIED[0]]}


def carried_rows(facts: Mapping[str, int]) -> int:
    return sum(facts[ARRAYS[name]] if name in ARRAYS else 1 for name in CARRIED)
