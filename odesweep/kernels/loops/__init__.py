"""What Numba compiles: the solver's loops over lanes, which know no model."""
