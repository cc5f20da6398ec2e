"""Series and panels of counts, and the examples that ship with the package."""
