"""Trains and scores the delineator."""
