"""What a gateway remembers: a sink that keeps every session, and the reading of it."""
