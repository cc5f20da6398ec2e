"""Autoregressions for many short series, and tests of which can be pooled."""
