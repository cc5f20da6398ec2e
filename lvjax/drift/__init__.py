"""Process noise: the stochastic equation, and the Gaussian filter and smoother. docs/drift.md has the method.

    d z = rates(exp z) dt + diag(tau) dW        log count = z + e

z holds the log abundances, and e their Ornstein-Uhlenbeck errors.
"""
