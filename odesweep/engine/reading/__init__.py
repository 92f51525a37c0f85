"""From a user's bytes to checked values."""
