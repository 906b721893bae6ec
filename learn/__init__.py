"""Training: the default detector's networks, graphs, and the delineator."""
