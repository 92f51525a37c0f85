"""The memory of a search, in rows of lanes, and the constants that both its sides read.

A schedule has a row for each interval and control.
"""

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

# In the residual, moving a control across its range costs at least this share, over two. Without that a singular arc,
# where the Hamiltonian is flat, would show a residual far above what is left to gain.
LEAST_BEND = 1e-2
# The residual is a share of the cost. A constant can make that huge or zero, so it is kept within these stakes.
LEAST_STAKES, MOST_STAKES = 1e-6, 4.0
