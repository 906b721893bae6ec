"""P, QRS and T waves: the signal around a beat, a network that scores its points, and the best path through them."""
