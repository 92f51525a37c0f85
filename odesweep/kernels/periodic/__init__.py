"""Periodically forced models: their cycles, and R0. The draws are the last axis of every array."""
