"""Estimators: the likelihood core, its starting values, and the closed-orbit and isocline methods."""
