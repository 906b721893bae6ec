"""Beats from their intervals alone, as a strap with no ECG or a list in a file gives them."""
