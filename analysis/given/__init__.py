"""Beats that are given, not detected: lists of intervals, logs, annotations, and a person's corrections."""
