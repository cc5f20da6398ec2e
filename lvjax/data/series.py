"""Counts of prey and predator over time."""

import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..dynamics.rounding import Precise, dropped_part, is_double
from ..errors import InputError, check_choice, listing
from ..tracing import is_traced

Zeros = Literal["refuse", "keep", "missing"] | float
Repeats = Literal["refuse", "keep"]
ABOUT_ZEROS = (
    'Keep zeros (zeros="keep") and say what they mean: that no animal was in the sample '
    "(observation=lvjax.Poisson(), --observation poisson), or that the density was below a limit "
    "(observation=lvjax.DetectionLimit(10), --detection-limit 10). You can also treat them as missing "
    '(zeros="missing", --zeros missing) or replace them (zeros=0.5, --zeros 0.5), but both bias the rates.'
)
_NAMES = ("time", "prey", "predator")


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


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Series:
    """One series of counts, or a batch of replicates that share their times.

    Args:
        times: shape (n,), in any unit. Rows are put in order of time.
        prey, predator: shape (n,) or (replicates, n). NaN means not observed.
        zeros: what to do with counts of zero, which have no logarithm: "refuse", "keep" them for an
            `observation` model, treat them as "missing", or put a positive number in their place.
        limits: (prey, predator), each None or a detection limit for every time, with NaN where none is
            stated. A count of 0 that has a limit means "below the limit", whatever `zeros` says.
        errors: (prey, predator), each None or the known standard error of every count, in the counts' unit.
        repeats: "keep" allows several rows with one time, as separate counts of the same populations.
        names: labels of the time, the prey and the predator.

    Attributes:
        limits: shape (n, 2), or None.
        relative_errors: shape (n, 2), or None: each standard error over its count. A batch shares both.

    >>> Series([1900, 1901, 1902], [30, 47, 0], [4, 6, 10], zeros="missing").prey
    array([30., 47., nan])
    """

    times: np.ndarray
    prey: np.ndarray
    predator: np.ndarray
    names: tuple[str, str, str]
    limits = None
    relative_errors = None
    _times_dropped = None  # what 32 bits drop of the times, once JAX holds them

    def __init__(
        self,
        times: ArrayLike,
        prey: ArrayLike,
        predator: ArrayLike,
        *,
        zeros: Zeros = "refuse",
        names: Sequence[str] = _NAMES,
        limits: Sequence[ArrayLike | None] | None = None,
        errors: Sequence[ArrayLike | None] | None = None,
        repeats: Repeats = "refuse",
    ) -> None:
        if is_traced((times, prey, predator)):  # inside jit or vmap there are no values to check
            dropped = dropped_part(jnp.asarray(times) if is_traced(times) else as_numbers("times", times))
            arrays = [jnp.asarray(values, float) for values in (times, prey, predator)]
            _check_shapes(*arrays)
            if limits is not None or errors is not None:
                raise InputError("limits and errors must be given outside jit and vmap, to be checked.")
            _fill(self, tuple(names), [*arrays, dropped])
            return
        times = as_times(times)
        counts = as_numbers("prey", prey), as_numbers("predator", predator)
        _check_shapes(times, *counts)
        if isinstance(names, str) or len(names) != 3:
            raise InputError("names must be three labels: of the time, the prey and the predator.")
        if check_choice("repeats", repeats, ("refuse", "keep")) == "refuse":
            _refuse_repeats(times)
        stated, known = _each_count("limits", limits, times), _each_count("errors", errors, times)
        for name, values, limit, error in zip(names[1:], counts, stated, known, strict=True):
            check_counts(str(name), times, values, zeros, censored=limit > 0)
            check_limits(str(name), times, values, limit)
            _make_relative(str(name), times, values, error)
        order = slice(None) if (np.diff(times) > 0).all() else np.argsort(times, kind="stable")
        columns = [values[..., order] for values in (times, *counts)]
        notes = [None if np.isnan(values).all() else values.T[order] for values in (stated, known)]
        for column in (*columns, *notes):
            if column is not None:
                column.flags.writeable = False
        _fill(self, tuple(str(name) for name in names), [*columns, None, *notes])

    @property
    def replicates(self) -> int | None:
        """The size of a batch; None for one series."""
        return len(self.prey) if self.prey.ndim == 2 else None

    def __getitem__(self, replicate: Any) -> "Series":
        """One replicate of a batch, or several."""
        if self.times.ndim > 1:  # `vmap` has given each replicate its times
            return jax.tree.map(lambda column: column[replicate], self)
        if self.replicates is None:
            raise TypeError("Only a batch can be indexed; this is one series.")
        counts = self.prey[replicate], self.predator[replicate]
        if is_traced(self):
            columns = self.times, *counts, self._times_dropped, self.limits, self.relative_errors
            return _fill(object.__new__(Series), self.names, columns)
        return with_counts(self, *counts)

    def to_frame(self) -> pd.DataFrame:
        """The counts as a table; a batch is in long form, with a first column `replicate`."""
        columns = [np.broadcast_to(self.times, self.prey.shape), self.prey, self.predator]
        table = pd.DataFrame(np.column_stack([column.ravel() for column in columns]), columns=self.names)
        if self.replicates is not None:
            table.insert(0, "replicate", np.arange(self.replicates).repeat(self.prey.shape[1]))
        return table

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.times) != 1:
            return f"Series(shape {np.shape(self.prey)}, prey={self.names[1]!r}, predator={self.names[2]!r})"
        batch = "" if self.replicates is None else f"{self.replicates} replicates of "
        missing = int(np.isnan(self.prey).sum() + np.isnan(self.predator).sum())
        return (
            f"Series({batch}{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}, "
            f"prey={self.names[1]!r}, predator={self.names[2]!r}, {missing} missing)"
        )


def _check_shapes(times: Any, prey: Any, predator: Any) -> None:
    shape, count = prey.shape, times.size
    if shape != predator.shape or len(shape) not in (1, 2) or shape[-1:] != times.shape or 0 in shape:
        raise InputError(
            f"With {count} times, prey and predator must both have shape ({count},) or "
            f"(replicates, {count}), not {shape} and {predator.shape}."
        )


def _fill(series: Series, names: tuple[str, ...], columns: Sequence[Any]) -> Series:
    fields = "times", "prey", "predator", "_times_dropped", "limits", "relative_errors"
    vars(series).update(zip(fields, columns, strict=False), names=names)
    return series


def _flatten(series: Series) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    times: Any = series.times
    if times is None or isinstance(times, int):  # in a tree of axes or flags, both parts go the same way
        dropped = times
    else:
        dropped = dropped_part(times) if is_double(times) else series._times_dropped
    return (times, series.prey, series.predator, dropped, series.limits, series.relative_errors), series.names


jax.tree_util.register_pytree_node(
    Series, _flatten, lambda names, columns: _fill(object.__new__(Series), names, columns)
)


def unchecked_series(times: Precise, prey: Any, predator: Any) -> Series:
    """Of arrays as they are, whatever their values."""
    return _fill(object.__new__(Series), _NAMES, [times.value, prey, predator, times.dropped])


def as_counted(times: ArrayLike, prey: ArrayLike, predator: ArrayLike, **more: Any) -> Series:
    """With any zeros and repeated times kept."""
    return Series(times, prey, predator, zeros="keep", repeats="keep", **more)


def with_counts(data: Series, prey: ArrayLike, predator: ArrayLike, rows: Any = slice(None)) -> Series:
    """Other counts that were taken as those in these rows of the data were."""
    series = as_counted(data.times[rows], prey, predator, names=data.names)
    for name in ("limits", "relative_errors"):
        if (values := getattr(data, name)) is not None:
            vars(series)[name] = np.asarray(values, float)[rows]
    return series


def some_rows(data: Series, rows: Any) -> Series:
    return with_counts(data, data.prey[..., rows], data.predator[..., rows], rows)


def on_host(data: Series) -> Series:
    """A series that came out of JAX, with checked NumPy arrays. `vmap` gives each replicate its times."""
    if not any(isinstance(column, jax.Array) for column in vars(data).values()):
        return data
    times = np.asarray(data.times, float)
    if data.times.dtype == np.float32:
        times = times + dropped_part(*precise_times(data))
    if times.ndim == 2:
        if (times != times[0]).any():
            raise InputError("The replicates of a batch must share their times.")
        times = times[0]
    series = as_counted(times, data.prey, data.predator, names=data.names)
    for name in ("limits", "relative_errors"):
        if (values := getattr(data, name)) is not None:
            vars(series)[name] = np.asarray(values, float).reshape(-1, len(times), 2)[0]
    return series


def precise_times(data: Series) -> Precise:
    dropped: Any = data._times_dropped
    fits = np.shape(dropped) == np.shape(data.times)  # not if `tree_at` has put others there
    return Precise(data.times, dropped if fits else None)


def log_counts(data: Series) -> Any:
    """Log abundances of shape (n, 2), or (replicates, n, 2). A zero becomes minus infinity."""
    if not is_traced(data):
        with np.errstate(divide="ignore"):
            return np.log(np.stack([data.prey, data.predator], axis=-1))
    counts = jnp.stack([data.prey, data.predator], axis=-1)
    # A missing count must not reach the logarithm, or its derivative would be NaN. A negative one must not
    # pass for missing.
    logs = jnp.log(jnp.where(jnp.isnan(counts), 1, jnp.maximum(counts, 0)))
    return jnp.where(jnp.isnan(counts), jnp.nan, logs)


def check_series(data: Any) -> Series:
    if not isinstance(data, Series):
        raise InputError(
            f"Expected a Series, not {type(data).__name__}. Make one with lvjax.read or lvjax.Series."
        )
    return data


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


def _each_count(name: str, pair: Any, times: np.ndarray) -> np.ndarray:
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


def _make_relative(name: str, times: np.ndarray, counts: np.ndarray, errors: np.ndarray) -> None:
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


def _refuse_repeats(times: np.ndarray) -> None:
    distinct, occurrences = np.unique(times, return_counts=True)
    if (occurrences > 1).any():
        repeated = np.isin(times, distinct[occurrences > 1])
        raise InputError(
            f"Times are repeated in {name_rows(times, repeated)}. Keep one row for each time, or fit them as "
            'several counts of the same populations (repeats="keep", --repeats keep).'
        )
