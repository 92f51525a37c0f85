"""One module for each method. The solver reaches the one in use as `block.stepper`.

Each has
- `attempt(first, count)`, which steps each block from t0 to t1, and sets y1 and the error as a share
  of the tolerance, or NaN. It may move t1 closer, and sets f1 if it uses f0.
- `expand(block)`, which sets the step's polynomial: see `interpolant`.
- `middle(block, y)`, which gives the states halfway through the attempted step.
- `respond(block, rows)`, which turns errors in the rates into the errors that they cause in the attempted step.
- `PARTS`, into how many a step is cut when looking for a peak or a crossing.
"""
