"""Optimal control: schedules, strategies and their cost-effectiveness, and control under uncertainty."""
