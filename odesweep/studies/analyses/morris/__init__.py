"""Elementary effects."""
