"""The isocline method (Zahedi 2008): regressions through the turning points of a series."""
