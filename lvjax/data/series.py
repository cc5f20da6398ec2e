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
from ..errors import InputError, listing
from ..tracing import is_traced

Zeros = Literal["refuse", "missing"] | float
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
        zeros: what to do with counts of zero, which have no logarithm: "refuse", "missing", or a
            positive number to put in their place.
        names: labels of the time, the prey and the predator.

    >>> Series([1900, 1901, 1902], [30, 47, 0], [4, 6, 10], zeros="missing").prey
    array([30., 47., nan])
    """

    times: np.ndarray
    prey: np.ndarray
    predator: np.ndarray
    names: tuple[str, str, str]
    _times_dropped = None  # what 32 bits drop of the times, once JAX holds them

    def __init__(
        self,
        times: ArrayLike,
        prey: ArrayLike,
        predator: ArrayLike,
        *,
        zeros: Zeros = "refuse",
        names: Sequence[str] = _NAMES,
    ) -> None:
        if is_traced((times, prey, predator)):  # inside jit or vmap there are no values to check
            dropped = dropped_part(jnp.asarray(times) if is_traced(times) else as_numbers("times", times))
            arrays = [jnp.asarray(values, float) for values in (times, prey, predator)]
            _check_shapes(*arrays)
            _fill(self, tuple(names), [*arrays, dropped])
            return
        times = as_times(times)
        counts = as_numbers("prey", prey), as_numbers("predator", predator)
        _check_shapes(times, *counts)
        if isinstance(names, str) or len(names) != 3:
            raise InputError("names must be three labels: of the time, the prey and the predator.")
        _refuse_repeats(times)
        for name, values in zip(names[1:], counts, strict=True):
            check_counts(str(name), times, values, zeros)
        order = slice(None) if (np.diff(times) > 0).all() else np.argsort(times)
        columns = [values[..., order] for values in (times, *counts)]
        for column in columns:
            column.flags.writeable = False
        _fill(self, tuple(str(name) for name in names), [*columns, None])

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
            return _fill(object.__new__(Series), self.names, [self.times, *counts, self._times_dropped])
        return Series(self.times, *counts, names=self.names)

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
    fields = "times", "prey", "predator", "_times_dropped", "names"
    for field, value in zip(fields, (*columns, names), strict=True):
        object.__setattr__(series, field, value)
    return series


def _flatten(series: Series) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    times: Any = series.times
    if times is None or isinstance(times, int):  # in a tree of axes or flags, both parts go the same way
        dropped = times
    else:
        dropped = dropped_part(times) if is_double(times) else series._times_dropped
    return (times, series.prey, series.predator, dropped), series.names


jax.tree_util.register_pytree_node(
    Series, _flatten, lambda names, columns: _fill(object.__new__(Series), names, columns)
)


def unchecked_series(times: Precise, prey: Any, predator: Any) -> Series:
    """Of arrays as they are, whatever their values."""
    return _fill(object.__new__(Series), _NAMES, [times.value, prey, predator, times.dropped])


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
    return Series(times, data.prey, data.predator, names=data.names)


def precise_times(data: Series) -> Precise:
    dropped: Any = data._times_dropped
    fits = np.shape(dropped) == np.shape(data.times)  # not if `tree_at` has put others there
    return Precise(data.times, dropped if fits else None)


def log_counts(data: Series) -> Any:
    """Log abundances of shape (n, 2), or (replicates, n, 2)."""
    if not is_traced(data):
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


def check_counts(name: str, times: np.ndarray, counts: np.ndarray, zeros: Zeros) -> None:
    """Refuse counts that have no logarithm, or replace the zeros among them in place."""
    replaces = isinstance(zeros, numbers.Real) and not isinstance(zeros, bool) and 0 < float(zeros) < np.inf
    if not replaces and zeros not in ("refuse", "missing"):
        raise InputError(f'zeros must be "refuse", "missing" or a positive number, not {zeros!r}.')
    if (counts < 0).any():
        raise InputError(f"Counts cannot be negative, but {name} is in {_rows(times, counts < 0)}.")
    if np.isinf(counts).any():
        raise InputError(
            f"Counts must be finite, but {name} is infinite in {_rows(times, np.isinf(counts))}."
        )
    if zeros != "refuse":
        counts[counts == 0] = zeros if replaces else np.nan
    elif (counts == 0).any():
        raise InputError(
            f"{name} is zero in {_rows(times, counts == 0)}, and the model needs logarithms. Treat zeros "
            'as missing (zeros="missing", --zeros missing) or replace them (zeros=0.5, --zeros 0.5).'
        )


def _rows(times: np.ndarray, faulty: np.ndarray) -> str:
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
        raise InputError(f"Times are repeated in {_rows(times, repeated)}. Keep one row for each time.")
