"""Text and CSV as people and apps really save them."""
