"""The best time of year for a campaign."""
