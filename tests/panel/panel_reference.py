"""The tests written straight from their definitions, with dense least squares and no shortcuts."""

import numpy as np

from lvjax.panel.regressions.resampling import uniform_draws


def inner_values(level):
    low, high = np.quantile(level, [0.2, 0.8])
    return np.unique(level[(low <= level) & (level <= high)])


def split(X, threshold):
    """The two-regime design, divided by the last column; X itself if the threshold is None."""
    if threshold is None:
        return X
    lower = X[:, -1:] <= threshold
    return np.hstack([X * lower, X * ~lower])


def own_fit(X, y, thresholds):
    """(sum of squares, fitted values, threshold)"""
    means = [(D := split(X, r)) @ np.linalg.lstsq(D, y)[0] for r in thresholds]
    best = np.argmin([np.sum((y - mean) ** 2) for mean in means])
    return np.sum((y - means[best]) ** 2), means[best], thresholds[best]


def pooled_fit(groups, thresholds):
    """(objective, coefficients, threshold), reweighting from each group's fit and from the stacked one."""
    fits = []
    for r in thresholds:
        data = [(split(X, r), y) for X, y in groups]
        for weights in (*np.eye(len(data)), np.ones(len(data))):
            for _ in range(5000):
                gram = sum(w * D.T @ D for w, (D, _) in zip(weights, data, strict=True))
                theta = np.linalg.solve(
                    gram, sum(w * D.T @ y for w, (D, y) in zip(weights, data, strict=True))
                )
                before, weights = weights, np.array([1 / np.mean((y - D @ theta) ** 2) for D, y in data])
                if np.abs(before / weights - 1).max() < 1e-7:
                    break
            fits.append((sum(len(y) * np.log(np.sum((y - D @ theta) ** 2)) for D, y in data), theta, r))
    return min(fits, key=lambda fit: fit[0])


def coefficient_statistic(groups, own, common, nested=True):
    objective, _, r = pooled_fit(groups, common)
    for (X, y), thresholds in zip(groups, own, strict=True):
        objective -= len(y) * np.log(own_fit(X, y, [*thresholds, *[r] * nested])[0])
    return objective


def variance_statistic(groups, own):
    n = np.array([len(y) for _, y in groups])
    squares = np.array(
        [own_fit(*group, thresholds)[0] for group, thresholds in zip(groups, own, strict=True)]
    )
    return n.sum() * np.log(squares.sum() / n.sum()) - n @ np.log(squares / n)


def bootstrap(groups, of, rule, resamples, seed=0):
    """The statistic, and those of the numbered resamples. `rule` is None for the linear model."""
    own, common = [[None]] * len(groups), [None]
    if rule:
        groups = [
            (X[np.argsort(X[:, -1], stable=True)], y[np.argsort(X[:, -1], stable=True)]) for X, y in groups
        ]

        def leaves_enough(X, r):
            return min(np.sum(X[:, -1] <= r), np.sum(X[:, -1] > r)) > X.shape[1]

        own = [[r for r in inner_values(X[:, -1]) if leaves_enough(X, r)] for X, _ in groups]
        levels = np.concatenate([X[:, -1] for X, _ in groups])
        common = [r for r in inner_values(levels) if all(leaves_enough(X, r) for X, _ in groups)]
    _, theta, r = pooled_fit(groups, common)
    if rule == "common":
        own, common = [[r]] * len(groups), [r]
    statistic = (
        variance_statistic(groups, own) if of == "variances" else coefficient_statistic(groups, own, common)
    )

    _, means, found = zip(*(own_fit(*group, rs) for group, rs in zip(groups, own, strict=True)), strict=True)
    residuals = [y - mean - np.mean(y - mean) for (_, y), mean in zip(groups, means, strict=True)]
    if rule == "frozen":
        own, common = [[threshold] for threshold in found], [r]
    if of == "variances":
        residuals = [e * np.sqrt(np.mean([e.var() for e in residuals]) / e.var()) for e in residuals]
    else:
        means = [split(X, r) @ theta for X, _ in groups]

    def resample(number):
        uniforms = uniform_draws(seed, 0, number // 400, len(groups), max(map(len, means)))[..., number % 400]
        drawn = [
            (X, mean + e[(u[: len(e)] * len(e)).astype(int)])
            for (X, _), mean, e, u in zip(groups, means, residuals, uniforms, strict=True)
        ]
        if of == "variances":
            return variance_statistic(drawn, own)
        return coefficient_statistic(drawn, own, common, nested=rule != "frozen")

    return statistic, [resample(number) for number in resamples]
