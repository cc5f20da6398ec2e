"""One group's regression data, its least-squares fit, and the padded form in which groups are compiled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...runtime.errors import InputError

# A pivot of X'X below this share of its trace counts as zero, once the columns are orthonormal.
SINGULAR = 1e-9
# Sums of squares count as zero below these shares of y'y, and of what a straight line leaves.
EXACT_LINE, EXACT_SPLIT = 1e-24, 1e-10


class Regression(NamedTuple):
    """`level` is the variable that the threshold divides; None in a model without one."""

    X: np.ndarray
    y: np.ndarray
    level: np.ndarray | None = None


class Groups(NamedTuple):
    """Regressions padded to one length and sorted by level. Padding is 0, and inf in `level`."""

    X: Any  # (groups, n, columns)
    y: Any  # (groups, n)
    level: Any  # (groups, n), or None
    rows: Any  # (groups,)
    series: Any = None  # (groups,) of SiteSeries, if the tests are to resample them whole


class LeastSquares(NamedTuple):
    coefficients: np.ndarray  # (regimes, columns)
    standard_errors: np.ndarray  # given the threshold
    threshold: float
    variance: float
    regime_rows: tuple[int, ...]
    residuals: np.ndarray


def inner_ranks(count: Any) -> tuple[Any, Any]:
    """The first and last index of `count` sorted values that lie between the 20% and 80% quantiles."""
    return (count + 3) // 5, 4 * (count - 1) // 5


def parameter_count(columns: int, threshold: bool) -> int:
    return 2 * columns + 1 if threshold else columns


def rows_needed(columns: int, threshold: bool) -> int:
    return 2 * parameter_count(columns, threshold) if threshold else columns + 2


def pad(X: np.ndarray, y: np.ndarray, level: np.ndarray | None) -> Groups:
    """Groups from arrays in which an absent row holds NaN. Any leading axes are kept."""
    present = np.isfinite(y) & np.isfinite(X).all(axis=-1)
    keys = np.where(present, 0.0 if level is None else level, np.inf)
    order = np.argsort(keys, axis=-1, kind="stable")
    # Lengths are rounded up, so that similar data share one compiled program.
    widths = [(0, 0)] * (y.ndim - 1) + [(0, -y.shape[-1] % 8)]
    X = np.take_along_axis(np.where(present[..., None], X, 0), order[..., None], -2)
    return Groups(
        np.pad(X, [*widths, (0, 0)]),
        np.pad(np.take_along_axis(np.where(present, y, 0), order, -1), widths),
        None if level is None else np.pad(np.sort(keys), widths, constant_values=np.inf),
        present.sum(axis=-1),
    )


def stack(regressions: Sequence[Regression]) -> Groups:
    longest = max(len(regression.y) for regression in regressions)

    def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.full((len(arrays), longest, *arrays[0].shape[1:]), np.nan)
        for row, array in zip(whole, arrays, strict=True):
            row[: len(array)] = array
        return whole

    X, y, level = zip(*regressions, strict=True)
    return pad(stacked(X), stacked(y), None if level[0] is None else stacked(level))


def check_response(y: np.ndarray, needed: int) -> None:
    if len(y) < needed:
        raise InputError(f"it is too short, with {len(y)} usable rows where the model needs {needed}")
    if np.ptp(y) == 0:
        raise InputError("its response is constant")


def least_squares(regression: Regression) -> LeastSquares:
    """Fit one regression, or raise an InputError whose message is a clause that gives the cause."""
    X, y, level = regression
    rows, columns = X.shape
    check_response(y, rows_needed(columns, level is not None))
    lengths = np.linalg.norm(X, axis=0)
    if not lengths.all() or np.linalg.matrix_rank(X / lengths, tol=1e-10) < columns:
        raise InputError("its regressors are collinear")
    basis = np.linalg.qr(X)[0]
    off_line = y - basis @ (basis.T @ y)
    if off_line @ off_line <= EXACT_LINE * (y @ y):
        raise InputError("the model fits it exactly, which leaves no errors to resample")

    threshold, regimes = np.nan, [np.ones(rows, bool)]
    if level is not None:
        threshold = _best_threshold(basis, off_line, level)
        regimes = [level <= threshold, level > threshold]
    solvers = [np.linalg.pinv(X[regime] / lengths) / lengths[:, None] for regime in regimes]
    coefficients = np.array([solver @ y[regime] for solver, regime in zip(solvers, regimes, strict=True)])
    residuals = y - (np.transpose(regimes) * (X @ coefficients.T)).sum(axis=1)
    if residuals @ residuals <= EXACT_SPLIT * (off_line @ off_line):
        raise InputError("the model fits it exactly, which leaves no errors to resample")
    variance = residuals @ residuals / (rows - parameter_count(columns, level is not None))
    errors = np.sqrt(variance) * np.array([np.linalg.norm(solver, axis=1) for solver in solvers])
    counts = tuple(int(regime.sum()) for regime in regimes)
    return LeastSquares(coefficients, errors, float(threshold), float(variance), counts, residuals)


def _best_threshold(basis: np.ndarray, off_line: np.ndarray, level: np.ndarray) -> float:
    rows, columns = basis.shape
    order = np.argsort(level)
    basis, off_line, level = basis[order], off_line[order], level[order]
    first, last = inner_ranks(rows)
    candidates = np.unique(level[first : last + 1])
    below = np.searchsorted(level, candidates, side="right")
    lower = np.cumsum(basis[:, :, None] * basis[:, None, :], axis=0)[below - 1]
    # The upper regime's X'X is the identity less the lower one's, so they share their axes.
    shares, axes = np.linalg.eigh(lower)
    enough = np.minimum(below, rows - below) > columns
    usable = enough & (np.minimum(shares, 1 - shares).min(axis=1) > SINGULAR * columns)
    if not usable.any():
        cause = "collinear regressors" if enough.any() else f"too few points (it needs {columns + 1})"
        raise InputError(f"every threshold leaves a regime with {cause}")
    scores = np.cumsum(basis * off_line[:, None], axis=0)[below - 1]
    along = np.einsum("cij,ci->cj", axes, scores)[usable]
    reductions = (along**2 / (shares * (1 - shares))[usable]).sum(axis=1)
    return candidates[usable][reductions.argmax()]
