"""Which draws to solve."""
