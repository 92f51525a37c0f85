"""Sweeps of one input at a time."""
