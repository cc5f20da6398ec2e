"""Errors, printing, progress and safe files. Nothing here knows of populations."""
