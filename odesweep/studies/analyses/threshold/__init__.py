"""Where R0 is 1, and the bifurcation there."""
