"""Process noise: its equation, and the Gaussian filter and smoother. docs/drift.md has the method.

    d z = rates(exp z) dt + diag(tau) dW        log density = z + e

z holds the log abundances, and e their Ornstein-Uhlenbeck errors. The filter also serves without process
noise, for counts that are not simply that density; see `rules`.
"""
