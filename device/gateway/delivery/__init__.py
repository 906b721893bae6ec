"""Getting events to one sink: its queue, and its spool on disk."""
