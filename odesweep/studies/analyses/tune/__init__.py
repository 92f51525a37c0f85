"""Reports the values that tuning found."""
