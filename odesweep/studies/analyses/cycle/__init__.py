"""The cycle that a periodically forced model settles on."""
