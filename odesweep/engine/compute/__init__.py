"""One question each, answered for any draws."""
