"""Cores, memory, threads and safe writes."""
