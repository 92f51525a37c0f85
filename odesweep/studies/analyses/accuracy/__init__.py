"""The error of the solver in a study, measured on some of its draws."""
