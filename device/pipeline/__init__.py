"""One stream, from packets to events, with no I/O."""
