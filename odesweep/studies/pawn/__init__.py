"""PAWN indices."""
