"""Checks of times, counts, detection limits and standard errors, with messages that name the rows."""

import numbers
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ..runtime.errors import InputError, listing

Zeros = Literal["refuse", "keep", "missing"] | float
Repeats = Literal["refuse", "keep"]
ABOUT_ZEROS = (
    'Keep zeros (zeros="keep") and say what they mean: that no animal was in the sample '
    "(observation=lvjax.Poisson(), --observation poisson), or that the density was below a limit "
    "(observation=lvjax.DetectionLimit(10), --detection-limit 10). You can also treat them as missing "
    '(zeros="missing", --zeros missing) or replace them (zeros=0.5, --zeros 0.5), but both bias the rates.'
)
_ABOUT_REPEATS = (
    "Keep one row for each time, or fit them as several counts of the same populations "
    '(repeats="keep", --repeats keep).'
)


def as_numbers(name: str, values: ArrayLike) -> np.ndarray:
    """A copy in double precision; masked entries become NaN."""
    if getattr(getattr(values, "dtype", None), "kind", "f") in "mMc":
        raise InputError(f"{name} must be real numbers. For dates, use lvjax.read.")
    try:
        return np.array(np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else values, float)  # type: ignore[union-attr]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error}).") from None


def as_times(times: ArrayLike) -> np.ndarray:
    """A non-empty row of finite times."""
    array = as_numbers("times", times)
    if array.ndim != 1 or array.size == 0:
        raise InputError(f"times must be a non-empty list of numbers, not an array of shape {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError(f"The time is missing in row {listing(np.flatnonzero(~np.isfinite(array)) + 1)}.")
    return array


def check_counts(
    name: str, times: np.ndarray, counts: np.ndarray, zeros: Zeros, censored: Any = False
) -> None:
    """Refuse counts that have no logarithm, or replace the zeros among them in place."""
    replaces = isinstance(zeros, numbers.Real) and not isinstance(zeros, bool) and 0 < float(zeros) < np.inf
    if not replaces and zeros not in ("refuse", "keep", "missing"):
        raise InputError(f'zeros must be "refuse", "keep", "missing" or a positive number, not {zeros!r}.')
    if (counts < 0).any():
        raise InputError(f"Counts cannot be negative, but {name} is in {name_rows(times, counts < 0)}.")
    if np.isinf(counts).any():
        raise InputError(
            f"Counts must be finite, but {name} is infinite in {name_rows(times, np.isinf(counts))}."
        )
    bare = (counts == 0) & ~np.asarray(censored)
    if replaces or zeros == "missing":
        counts[bare] = zeros if replaces else np.nan
    elif zeros == "refuse" and bare.any():
        raise InputError(
            f"{name} is zero in {name_rows(times, bare)}, and the model needs logarithms. {ABOUT_ZEROS}"
        )


def for_each_count(name: str, pair: Any, times: np.ndarray) -> np.ndarray:
    """(2, n), with NaN where nothing is stated."""
    if pair is None:
        return np.full((2, len(times)), np.nan)
    if isinstance(pair, list | tuple) and len(pair) == 2:
        rows = [as_numbers(name, np.nan if values is None else values) for values in pair]
        if all(row.shape in ((), times.shape) for row in rows):
            return np.array([np.broadcast_to(row, times.shape) for row in rows])
    raise InputError(f"{name} must be (prey, predator), each None, one number or {len(times)} numbers.")


def check_limits(name: str, times: np.ndarray, counts: np.ndarray, limits: np.ndarray) -> None:
    if (wrong := (limits < 0) | np.isinf(limits)).any():
        raise InputError(
            f"A detection limit must be positive, but {name}'s is not in {name_rows(times, wrong)}."
        )
    # Counts that were simulated at a limit may round to just under it.
    if (limits > 0).any() and (under := (counts > 0) & (counts < limits * (1 - 1e-12))).any():
        raise InputError(
            f"{name} is under its detection limit of {np.broadcast_to(limits, under.shape)[under][0]:g} in "
            f"{name_rows(times, under)}, so it cannot have been measured. Lower the limit, or write 0 there."
        )


def make_relative(name: str, times: np.ndarray, counts: np.ndarray, errors: np.ndarray) -> None:
    """Divide known standard errors by their counts, in place. Where there is no count they become NaN."""
    if np.isnan(errors).all():
        return
    if counts.ndim > 1:
        raise InputError("Known errors belong to the counts of one series, and this is a batch.")
    for wrong, fault in (
        ((errors < 0) | np.isinf(errors), "negative or infinite"),
        (np.isnan(errors) & (counts > 0), "missing"),
    ):
        if wrong.any():
            raise InputError(f"The standard error of {name} is {fault} in {name_rows(times, wrong)}.")
    errors /= np.where(counts > 0, counts, np.nan)


def name_rows(times: np.ndarray, faulty: np.ndarray) -> str:
    replicate = ""
    if faulty.ndim == 2:
        first = int(faulty.any(axis=1).argmax())
        faulty, replicate = faulty[first], f" of replicate {first}"
    rows = np.flatnonzero(faulty)
    plural = "s" if len(rows) > 1 else ""
    at = listing(f"{time:.10g}" for time in times[rows])
    return f"row{plural} {listing(rows + 1)} (time{plural} {at}){replicate}"


def refuse_repeats(times: np.ndarray, advice: str = _ABOUT_REPEATS) -> None:
    distinct, occurrences = np.unique(times, return_counts=True)
    if (occurrences > 1).any():
        repeated = np.isin(times, distinct[occurrences > 1])
        raise InputError(f"Times are repeated in {name_rows(times, repeated)}. {advice}")
