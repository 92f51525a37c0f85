"""Reads SBML into the sections of a model file. Importing the modules here needs the sbml extra."""
