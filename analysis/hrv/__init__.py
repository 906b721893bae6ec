"""Heart rate variability: the figures of one span."""
