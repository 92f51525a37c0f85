"""Columns of an ensemble that may be larger than memory: sums, order statistics and ranks, block by block."""
