"""A study, checked and ready to run, and as stored text."""
