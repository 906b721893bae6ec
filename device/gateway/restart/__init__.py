"""A named gateway's journal, and resuming from it."""
