"""P, QRS and T waves: a learned cost for each of their nine points, and the best path through them."""
