"""Equilibria and what follows from them, in NumPy. The draws are the last axis of every array."""
