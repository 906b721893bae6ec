"""The network behind the second opinion: it looks back over the last seconds, and has no memory."""
