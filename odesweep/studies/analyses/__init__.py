"""One package for each section of a study file."""
