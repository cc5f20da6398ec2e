"""Builds the expanded path that a batch shares, measures its error, and fits on it."""
