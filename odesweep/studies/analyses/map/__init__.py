"""Outputs over a grid of two parameters."""
