"""Finished recordings: their beats, the report, plots and scoring."""
