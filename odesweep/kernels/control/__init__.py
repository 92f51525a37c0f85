"""Optimal control: schedules that are constant on equal intervals, found for each lane or shared by all."""
