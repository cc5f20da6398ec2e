"""Models, their solutions and their stability."""
