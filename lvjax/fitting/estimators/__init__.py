"""The estimators beside maximum likelihood by scoring: those of the papers, and Optax."""
