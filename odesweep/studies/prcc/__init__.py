"""Partial rank correlation coefficients."""
