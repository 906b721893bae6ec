"""A sender's order, stamps, rate and clock, for files and live sources alike."""
