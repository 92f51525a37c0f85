"""Graphs in, graphs out: expressions, their derivatives, Taylor coefficients and switches."""
