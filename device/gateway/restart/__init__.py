"""A gateway's journal, and resuming from it."""
