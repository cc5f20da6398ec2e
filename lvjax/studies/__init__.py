"""Simulation studies: a grid of scenarios, an analysis, and thousands of replicates of each."""
