"""Compiled solvers as functions of NumPy arrays."""
