"""Means, quantiles and exceedance probabilities, with their Monte Carlo errors."""
