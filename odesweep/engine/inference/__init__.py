"""Data, their likelihood under a model, and the posterior."""
