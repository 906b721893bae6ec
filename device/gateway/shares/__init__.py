"""A cluster in which each Ray actor is a whole gateway for its own share of the source."""
