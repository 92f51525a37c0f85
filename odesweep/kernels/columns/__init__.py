"""Whole columns of draws: the Latin hypercube, and sorting."""
