"""A second opinion: a network that looks back over the last seconds with no memory, and what its answer mends."""
