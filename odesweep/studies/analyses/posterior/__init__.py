"""Reports a posterior: its summary, whether it converged, and what it predicts."""
