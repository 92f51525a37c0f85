"""Keeps the plausible draws for all analyses."""
