"""The Gaussian filter and its smoother, for one series of any number of species. See docs/drift.md.

    d z = rates(exp z) dt + diag(tau) dW        log density = z + e

z holds the log abundances, and e their Ornstein-Uhlenbeck errors. Without process noise z is a known path,
and the state is e alone. Then the filter is exact for log counts, and serves for other counts; see `rules`.
"""
