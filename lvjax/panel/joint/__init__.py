"""One differential-equation model for several sites."""
