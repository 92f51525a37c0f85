"""Solving a study's draws into a directory, on threads or on other machines."""
