"""What follows from a fit: intervals, tests, forecasts and comparisons."""
