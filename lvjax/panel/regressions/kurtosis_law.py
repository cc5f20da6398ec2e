"""The large-sample law of the variance statistic when errors are not normal: Yao et al., Theorem 1(ii)."""

import numpy as np

# Weights below this share of the largest are dropped, which bounds the length of the series.
_NEGLIGIBLE = 1e-4


def kurtosis_pvalue(statistic: float, rows: np.ndarray, kurtosis: np.ndarray) -> float:
    """P(U' Phi U > statistic) for standard normal U. NaN if no group's squared errors vary.

    Phi = D (I - s s') D, where s_k^2 is group k's share of the rows and D_kk^2 = (kurtosis_k - 1) / 2.
    """
    shares, scales = np.sqrt(rows / rows.sum()), np.sqrt(np.maximum(kurtosis - 1, 0) / 2)
    weights = np.linalg.eigvalsh(np.diag(scales**2) - np.outer(scales * shares, scales * shares))
    if weights[-1] < 1e-10:
        return np.nan
    return weighted_chi_square_tail(statistic, weights[weights > _NEGLIGIBLE * weights[-1]])


def weighted_chi_square_tail(value: float, weights: np.ndarray) -> float:
    """P(sum w_j Z_j^2 > value), to about 1e-14.

    The sum is min(w) times a chi-square with len(w) + 2K degrees of freedom, where K is a sum of negative
    binomial counts, one for each weight.
    """
    from scipy import signal, stats

    if (bound := stats.chi2.sf(value / weights.max(), len(weights))) < 1e-14 or len(weights) == 1:
        return float(bound)
    scaled = value / weights.min()
    counts = np.arange(int(scaled / 2 + 10 * np.sqrt(scaled)) + 50)  # beyond these the tail is 1
    chances = np.ones(1)
    for weight in weights:
        own = stats.nbinom.pmf(counts, 0.5, weights.min() / weight)
        chances = signal.convolve(chances, own)[: len(counts)]
    return float(np.clip(1 - chances @ stats.chi2.cdf(scaled, len(weights) + 2 * counts), 0, bound))
