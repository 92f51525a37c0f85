"""Gradients, and normalized sensitivity indices."""
