"""The page: the live monitor, and the viewer of histories and recordings."""
