"""A model: its file, its input series, and SBML."""
