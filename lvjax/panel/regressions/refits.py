"""Least squares for resamples that each have regressors of their own. Resamples lie along the last axis."""

from typing import NamedTuple

import numpy as np

from .regression import EXACT_SPLIT, SINGULAR, Regression, inner_ranks

# Every common threshold gets one reweighting, and the best few get more. That can miss the minimum if the
# regimes are sharp: for three such sites, the statistic is on average 0.1% too large.
FINALISTS, REWEIGHTINGS = 3, 6


class Sums(NamedTuple):
    """One site's [X y]'[X y] over its rows up to each, in the order of `level`."""

    products: np.ndarray  # (columns + 1, columns + 1, rows, resamples); without a level, only the last row's
    level: np.ndarray | None  # (rows, resamples)
    rows: int

    def regimes(self, below: np.ndarray) -> np.ndarray:
        """Shape (columns + 1, columns + 1, regimes, *below.shape); NaN if a regime has too few rows."""
        whole = self.products[:, :, -1:]
        if self.level is None:
            return whole[:, :, None]
        width, _, _, count = whole.shape
        lower = self.products.reshape(width, width, -1).take((below - 1) * count + np.arange(count), axis=2)
        lower[0, 0] *= np.where(np.minimum(below, self.rows - below) < width, np.nan, 1)
        return np.stack([lower, whole - lower], axis=2)


def running_sums(regression: Regression) -> Sums:
    X, y, level = regression
    table = np.concatenate([X, y[..., None]], axis=-1)
    if level is None:
        return Sums((table.mT @ table).T[:, :, None], None, y.shape[1])
    order = np.argsort(level, axis=1)
    table, level = (part[np.arange(len(y))[:, None], order].T.copy() for part in (table, level))
    return Sums(np.cumsum(table[:, None] * table[None], axis=2), level, y.shape[1])


def own_squares(sums: Sums, lower_rows: int | None = None) -> np.ndarray:
    """The least sum of squares over the site's own thresholds, or with `lower_rows` in the lower regime."""
    first, last = inner_ranks(sums.rows) if lower_rows is None else (lower_rows - 1, lower_rows - 1)
    splits = np.arange(first, last + 1)
    squares = _fit(sums.regimes(splits[:, None] + 1))[0].sum(axis=0)
    if sums.level is not None:
        squares[sums.level[splits] == sums.level[splits + 1]] = np.nan
    return np.fmin.reduce(squares)


def likelihood_ratio(sites: list[Sums], common: bool) -> np.ndarray:
    """The statistic for the coefficients. With `common`, the sites' own fits take the pooled threshold."""
    rows, levels = np.array([site.rows for site in sites]), [s.level for s in sites if s.level is not None]
    below = np.zeros(len(sites), int)
    if levels:
        first, last = inner_ranks(rows.sum())
        owners = np.repeat(np.arange(len(sites)), rows)[np.argsort(np.concatenate(levels), axis=0)]
        below = np.cumsum(owners == np.arange(len(sites))[:, None, None], axis=1)[:, first : last + 1]
    products = np.array([site.regimes(count) for site, count in zip(sites, below, strict=True)])
    own = np.array([_fit(site)[0].sum(axis=0) for site in products])  # (sites, candidates, resamples)

    def reweighted(squares: np.ndarray) -> np.ndarray:
        errors = _fit(np.einsum("k,k...,kijr...->ijr...", rows, 1 / squares, products))[1]
        return np.einsum("kijr...,ijr...->k...", products, errors[:, None] * errors[None])

    def objective(squares: np.ndarray) -> np.ndarray:
        return np.tensordot(rows, np.log(squares), 1)

    def best(count: int, *arrays: np.ndarray) -> list[np.ndarray]:
        chosen = np.argsort(objective(arrays[0]), axis=0)[:count]
        return [array[..., chosen, np.arange(chosen.shape[1])] for array in arrays]

    squares, own, products = best(FINALISTS, reweighted(own), own, products)
    for _ in range(REWEIGHTINGS):
        squares = reweighted(squares)
    squares, own = best(1, squares, own)
    if not common:
        own = np.fmin(own, np.array([own_squares(site) for site in sites])[:, None])
    return objective(squares / own)[0]


def _fit(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [X y]'[X y] on the first two axes: the sum of squares, and the weights that turn a row of [X y]
    into its residual. NaN if collinear or exact."""
    size, eliminated = np.trace(products), []
    while len(products) > 1:
        pivot = np.where(products[0, 0] > SINGULAR * size, products[0, 0], np.nan)
        eliminated.append(products[0, 1:] / pivot)
        products = products[1:, 1:] - eliminated[-1][:, None] * products[:1, 1:]
    weights = np.ones_like(products[0])
    for row in eliminated[::-1]:
        weights = np.concatenate([-(row * weights).sum(axis=0, keepdims=True), weights])
    return np.where(products[0, 0] > EXACT_SPLIT * size, products[0, 0], np.nan), weights
