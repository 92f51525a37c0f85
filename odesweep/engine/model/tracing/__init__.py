"""Turns a Python function of the rates into the formulas of a model."""
