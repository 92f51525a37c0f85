"""Calls that solve in memory."""
