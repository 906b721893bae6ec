"""How far to trust a stream, judged at each beat from the beats, their kinds and the review."""
