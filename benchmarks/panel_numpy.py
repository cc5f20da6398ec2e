"""The NumPy peer of panel.py: the threshold tests of one pair, batched over resamples, thresholds and starts.

It is written to be fast. Each site's projections are computed once; a pair's X'X are diagonalised together,
so reweighting solves no system; and a problem leaves the batch once it has converged or cannot be the best.
"""

import numpy as np


def inner(values):
    low, high = np.quantile(values, [0.2, 0.8])
    return (low <= values) & (values <= high)


class Site:
    """Index j stands for the split that puts j + d + 1 rows in the lower regime."""

    def __init__(self, X, y, level):
        order = np.argsort(level)
        self.X, self.y, self.level = X[order], y[order], level[order]
        self.n, self.d = X.shape
        below = np.arange(self.d + 1, self.n - self.d)
        lower = np.arange(self.n) < below[:, None]
        self.blocks = np.stack([lower, ~lower], axis=1)[..., None] * self.X  # (splits, regimes, n, d)
        basis, self.factors = np.linalg.qr(self.blocks)
        self.project = np.ascontiguousarray(basis.mT).reshape(-1, self.n)
        self.own = inner(self.level)[below - 1]
        z, squares = self.fit(self.y[:, None])
        best = np.where(self.own, squares[:, 0], np.inf).argmin()
        self.least = squares[best]
        self.mean = (basis[best] @ z[best]).sum(axis=0)[:, 0]
        self.residuals = self.y - self.mean - (self.y - self.mean).mean()

    def fit(self, y):
        z = (self.project @ y).reshape(-1, 2, self.d, y.shape[1])
        return z, np.einsum("nb,nb->b", y, y) - np.einsum("srdb,srdb->sb", z, z)


class Pair:
    def __init__(self, sites):
        self.sites, self.n = sites, np.array([site.n for site in sites], float)
        levels = np.concatenate([site.level for site in sites])
        thresholds = levels[inner(levels)]
        splits = np.array([np.searchsorted(site.level, thresholds, "right") - site.d - 1 for site in sites])
        usable = [(split >= 0) & (split < len(site.own)) for site, split in zip(sites, splits, strict=True)]
        self.splits = splits[:, np.all(usable, axis=0)]
        first, second = (site.factors[split] for site, split in zip(sites, self.splits, strict=True))
        self.left, self.roots, self.right = np.linalg.svd(second @ np.linalg.inv(first))
        self.ratios = (self.roots**2).reshape(len(first), -1)

    def test(self, responses):
        """T_H for each response, with the best candidate and weight."""
        (z1, s1), (z2, s2) = (site.fit(y) for site, y in zip(self.sites, responses, strict=True))
        gaps = self.right @ z1[self.splits[0]] - (self.left.mT / self.roots[..., None]) @ z2[self.splits[1]]
        own = s1[self.splits[0]], s2[self.splits[1]]
        objective, weight = self.pool(gaps.reshape(len(gaps), -1, gaps.shape[-1]) ** 2, *own)
        best = objective.argmin(axis=0), np.arange(objective.shape[1])
        least = [
            np.minimum(s[site.own].min(axis=0), at[best])
            for site, s, at in zip(self.sites, (s1, s2), own, strict=True)
        ]
        return objective[best] - self.n @ np.log(least), best[0], weight[best]

    def pool(self, gaps, s1, s2):
        candidates, axes, responses = gaps.shape
        ratios = np.repeat(self.ratios.T, responses, axis=1)
        terms = gaps.swapaxes(0, 1).reshape(axes, -1) * ratios
        s1, s2, balance = s1.ravel(), s2.ravel(), self.n[1] / self.n[0]
        low, high = balance * s1 / (s2 + terms.sum(axis=0)), balance * (s1 + gaps.sum(axis=1).ravel()) / s2
        w = np.stack([low, np.sqrt(low * high), high])
        objective, weight = np.full(len(s1), np.inf), np.empty(len(s1))
        active = np.arange(len(s1))
        while len(active):
            shrunk = w[:, None] * ratios
            shrunk += 1
            shrunk *= shrunk
            np.divide(terms, shrunk, out=shrunk)
            first, second = s1 + w * w * np.einsum("sam,am->sm", shrunk, ratios), s2 + shrunk.sum(axis=1)
            logs = self.n[0] * np.log(first), self.n[1] * np.log(second)
            values = logs[0] + logs[1]
            objective[active] = values.min(axis=0)
            if responses == 1:
                weight[active] = w[values.argmin(axis=0), np.arange(len(active))]
            new = balance * first / second
            hopeful = (
                logs[0][0] + logs[1][2] <= objective.reshape(candidates, -1).min(axis=0)[active % responses]
            )
            tolerance = 1e-9 if responses == 1 else 1e-5
            keep = np.flatnonzero(hopeful & (np.abs(new - w) > tolerance * w).any(axis=0))
            active, w, terms, ratios, s1, s2 = (
                a.take(keep, axis=-1) for a in (active, new, terms, ratios, s1, s2)
            )
        return objective.reshape(candidates, -1), weight.reshape(candidates, -1)


def variance_statistic(n, squares):
    return n.sum() * np.log(np.sum(squares, axis=0) / n.sum()) - n @ np.log(squares / n[:, None])


def pvalue(statistic, resampled):
    return (1 + (resampled >= statistic).sum()) / (1 + len(resampled))


def test_pair(sites, uniforms):
    pair = Pair(sites)
    errors = [
        site.residuals[(u[: site.n] * site.n).astype(int)] for site, u in zip(sites, uniforms, strict=True)
    ]

    (statistic,), (candidate,), (w,) = pair.test([site.y[:, None] for site in sites])
    blocks = [site.blocks[split] for site, split in zip(sites, pair.splits[:, candidate], strict=True)]
    gram = blocks[0].mT @ blocks[0] + w * blocks[1].mT @ blocks[1]
    common = np.linalg.solve(gram, (blocks[0].mT @ sites[0].y + w * blocks[1].mT @ sites[1].y)[..., None])
    resampled = pair.test(
        [(block @ common).sum(axis=0) + e for block, e in zip(blocks, errors, strict=True)]
    )[0]

    variances = np.array([site.residuals.var() for site in sites])
    scaled = zip(sites, np.sqrt(variances.mean() / variances), errors, strict=True)
    squares = np.array(
        [site.fit(site.mean[:, None] + k * e)[1][site.own].min(axis=0) for site, k, e in scaled]
    )
    (observed,) = variance_statistic(pair.n, np.array([site.least for site in sites]))
    return (
        statistic,
        pvalue(statistic, resampled),
        observed,
        pvalue(observed, variance_statistic(pair.n, squares)),
    )


def test_pairs(pairs, uniforms):
    return [test_pair(sites, uniforms) for sites in pairs]
