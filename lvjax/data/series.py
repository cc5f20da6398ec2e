"""Counts of prey and predator over time."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..runtime.errors import InputError, check_choice
from ..runtime.tracing import is_traced
from .checks import Repeats, Zeros, check_counts, check_limits, for_each_count, make_relative, refuse_repeats
from .checks import as_numbers as as_numbers
from .checks import as_times as as_times
from .display import as_frame, remarks
from .rounding import Precise, dropped_part, is_double

_NAMES = ("time", "prey", "predator")
Kind = TypeVar("Kind", bound="Series")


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
    limits: np.ndarray | None = None
    relative_errors: np.ndarray | None = None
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
            refuse_repeats(times)
        stated, known = for_each_count("limits", limits, times), for_each_count("errors", errors, times)
        for name, values, limit, error in zip(names[1:], counts, stated, known, strict=True):
            check_counts(str(name), times, values, zeros, censored=limit > 0)
            check_limits(str(name), times, values, limit)
            make_relative(str(name), times, values, error)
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
            return _unflatten(self.names, columns)
        return with_counts(self, *counts)

    def to_frame(self) -> pd.DataFrame:
        """The counts as a table; a batch is in long form, with a first column `replicate`.

        A count below its limit is text such as `<8`. Known errors follow in columns such as `lynx_se`.
        """
        table = as_frame([self], self.names)
        if self.replicates is not None:
            table.insert(0, "replicate", np.arange(self.replicates).repeat(self.prey.shape[1]))
        return table

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.times) != 1:
            return f"Series(shape {np.shape(self.prey)}, prey={self.names[1]!r}, predator={self.names[2]!r})"
        batch = "" if self.replicates is None else f"{self.replicates} replicates of "
        missing = int(np.isnan(self.prey).sum() + np.isnan(self.predator).sum())
        more = "".join(f", {remark}" for remark in remarks([self]))
        return (
            f"Series({batch}{len(self.times)} times from {self.times[0]:g} to {self.times[-1]:g}, "
            f"prey={self.names[1]!r}, predator={self.names[2]!r}, {missing} missing{more})"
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


def _unflatten(names: tuple[str, ...], columns: Sequence[Any]) -> Any:
    return _fill(object.__new__(Series), names, columns)


def as_pytree(kind: type[Kind]) -> type[Kind]:
    """Let JAX take this kind of series. What comes back is a plain one."""
    jax.tree_util.register_pytree_node(kind, _flatten, _unflatten)
    return kind


as_pytree(Series)


def unchecked_series(times: Precise, prey: Any, predator: Any) -> Series:
    """Of arrays as they are, whatever their values."""
    return _unflatten(_NAMES, [times.value, prey, predator, times.dropped])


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
