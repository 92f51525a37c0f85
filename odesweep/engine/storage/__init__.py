"""The ensemble file, and the checkpoints that precede it."""
