"""Findings, and how they become tables, figures and the report."""
