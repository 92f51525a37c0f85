"""Numerics only: the expression graph, the lane type, the stepper and compiled code."""
