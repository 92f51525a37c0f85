"""The memory of a search, in rows of lanes. A schedule has a row for each interval and control."""

# One row each.
COST, RESIDUAL, RADIUS, GAIN, TURNS, TOLERANCE, STAKE = range(7)
SCALARS = 7
# After them a row for each control, for each of these.
LOWER, UPPER, SLOPE = range(3)
BOUNDS = 3
# And then whole schedules: the best so far, its gradient and bend, two for working, and the pairs that are remembered.
BEST, GRADIENT, BEND, DIRECTION, WEIGHT, PAIRS = range(6)
MEMORY = 8
SCHEDULES = PAIRS + 2 * MEMORY

# The record of an interval's start has this many rows before the states.
HEAD = 2
# The mesh has so many numbers for a step: its two ends, and the action if it is a jump.
STEP = 3

# What a call of `search_loop` does in each turn.
PASSES, DESCENT, CLASSIC = 1, 2, 4
