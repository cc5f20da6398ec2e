"""Panels of short series: tests for common structure, and groups of sites that can be pooled."""
