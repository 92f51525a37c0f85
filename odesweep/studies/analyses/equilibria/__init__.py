"""The disease-free and endemic equilibria, and their stability."""
