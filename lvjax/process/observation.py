"""How a count follows from the density that it measures, where that is not simply the density itself."""

from typing import Any, NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..data.checks import ABOUT_ZEROS, check_limits, name_rows
from ..data.series import Series
from ..dynamics.model import Scalar, as_leaf
from ..runtime.errors import InputError
from ..runtime.tracing import array_library, is_traced
from ..statespace.linalg import root
from ..statespace.rules import Rule, censored_rule, log_count_rule, poisson_rule

_STREAM = np.uint32(2**32 - 2)  # keeps these draws apart from the errors drawn with the same key
# JAX draws Poisson counts in 32 bits. Above this mean a skewed normal law is the more accurate.
_LARGE_MEAN = 1000.0


@final
class Poisson(eqx.Module):
    """Whole animals in a sample. The count is Poisson, with the abundance times its error as the mean.

    The model's abundances are then in animals per sample, so every sample must be of the same size.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.28, gain=0.24, death=0.8)
    >>> process = lv.Process(model, (3.3, 0.6), lv.OUNoise(sigma=0.2), observation=lv.Poisson())
    >>> bool((process.simulate(range(30), seed=0).predator == 0).any())
    True
    """


@final
class DetectionLimit(eqx.Module):
    """Densities that are recorded as 0 when they are below a limit. Such a count is censored, not missing.

    Args:
        limit: one number, or (prey, predator). A species whose limit is 0 is always detected.

    >>> DetectionLimit(10)
    DetectionLimit(limit=10.0)
    """

    limit: Scalar = eqx.field(converter=as_leaf)

    def __check_init__(self) -> None:
        if np.shape(self.limit) not in ((), (2,)):
            raise InputError("A detection limit must be one number or one per species.")
        if not is_traced(self.limit) and not np.all(np.isfinite(self.limit) & (self.limit >= 0)):
            raise InputError(f"A detection limit must be positive or 0, and finite, not {self.limit}.")

    def __repr__(self) -> str:
        return f"DetectionLimit(limit={self.limit})"


Observation = Poisson | DetectionLimit | None


def check_observation(observation: object) -> Observation:
    if not isinstance(observation, Observation):
        raise InputError(
            f"observation must be lvjax.Poisson() or lvjax.DetectionLimit(limit), not {observation!r}."
        )
    return observation


RULES: dict[type | None, Rule] = {None: log_count_rule, DetectionLimit: censored_rule, Poisson: poisson_rule}


class Assay(NamedTuple):
    """What is known of how each count was taken. Both fields have the shape (2, n)."""

    log_limit: Any  # a zero means "below this"; minus infinity where there is no limit
    variance: Any  # of the count's own error, on the log scale

    @classmethod
    def blank(cls, count: int, observation: Observation, species: int = 2) -> "Assay":
        """For counts of which nothing more is stated."""
        xp, zeros = array_library(observation), np.zeros((species, count))
        limit = getattr(observation, "limit", float(isinstance(observation, Poisson)))
        return cls(_log_limit(xp.broadcast_to(limit, (species,)))[:, None] + zeros, zeros)

    @classmethod
    def of(cls, data: Series, observation: Observation) -> "Assay":
        xp, (log_limit, variance) = array_library(data, observation), cls.blank(len(data.times), observation)
        if data.limits is not None:
            likely = log_limit if xp is jnp else np.maximum(log_limit, _log_limit(_nearest_limits(data)))
            log_limit = xp.where(data.limits.T > 0, _log_limit(data.limits.T), likely)
        if data.relative_errors is not None:
            # That of a lognormal count with this relative error. A zero has none, and takes the usual one.
            variance = xp.log1p(data.relative_errors.T**2)
            usual = xp.nanmedian(xp.where(xp.isnan(variance).all(axis=1)[:, None], 0, variance), axis=1)
            variance = xp.where(xp.isnan(variance), usual[:, None], variance)
        return cls(log_limit, variance)

    def take(self, rows: Any) -> "Assay":
        return Assay(self.log_limit[:, rows], self.variance[:, rows])


def _log_limit(limit: Any) -> Any:
    xp = array_library(limit)
    return xp.where(limit > 0, xp.log(xp.where(limit > 0, limit, 1)), -np.inf)


def _species(data: Series) -> np.ndarray:
    """(2, replicates, n)."""
    return np.array([np.atleast_2d(data.prey), np.atleast_2d(data.predator)])


def _nearest_limits(data: Series) -> np.ndarray:
    """(2, n): the limit that a measured count presumably had, which resamples need. It is the one stated
    nearest in time, unless the count is below that."""
    assert data.limits is not None
    found = np.zeros_like(data.limits.T)
    for limits, stated, counts in zip(found, data.limits.T, _species(data), strict=True):
        if len(rows := np.flatnonzero(stated > 0)):
            nearest = stated[
                rows[np.searchsorted((data.times[rows[1:]] + data.times[rows[:-1]]) / 2, data.times)]
            ]
            limits[:] = np.where((counts < nearest).any(axis=0), 0, nearest)
    return found


def observation_for(data: Series, observation: object) -> Observation:
    """The one that was given, or that cells such as `<8` imply. It must suit the counts."""
    observation = check_observation(observation)
    if data.limits is not None and isinstance(observation, Poisson):
        raise InputError("Counts such as <8 are densities below a limit, not the whole animals of Poisson().")
    if data.relative_errors is not None and isinstance(observation, Poisson):
        raise InputError("A Poisson count has its own variance, so it takes no known errors. Choose one.")
    if is_traced((data, observation)):
        return DetectionLimit(0) if observation is None and data.limits is not None else observation
    if observation is None and data.limits is None and not has_zeros(data):
        return None
    species = _species(data)
    stated = np.zeros((2, len(data.times))) if data.limits is None else np.nan_to_num(data.limits.T)
    if observation is None and data.limits is not None:
        lowest = np.where(stated > 0, stated, np.inf).min(axis=1)
        holds = lowest <= np.where(species > 0, species, np.inf).min(axis=(1, 2))
        observation = DetectionLimit(np.where(holds & (lowest < np.inf), lowest, 0))
    general = np.broadcast_to(getattr(observation, "limit", 0.0), 2)
    for name, counts, own, limit in zip(data.names[1:], species, stated, general, strict=True):
        counts = counts if data.replicates else counts[0]
        if isinstance(observation, Poisson):
            if (broken := np.abs(counts - counts.round()) > 1e-9 * counts).any():
                raise InputError(
                    f"Poisson counts are whole numbers, but {name} is {counts[broken][0]:g} in "
                    f"{name_rows(data.times, broken)}. Give the numbers of animals that were counted, not "
                    "densities. For densities use lvjax.DetectionLimit (--detection-limit)."
                )
        elif not limit and (bare := (counts == 0) & (own == 0)).any():
            cause = (
                "and the model needs logarithms. " + ABOUT_ZEROS
                if observation is None
                else "but has no limit."
            )
            raise InputError(f"{name} is zero in {name_rows(data.times, bare)}, {cause}")
        check_limits(name, data.times, counts, np.where(own > 0, own, limit))
    return observation


def has_zeros(data: Series) -> bool:
    # A batch that is drawn on demand has a stand-in, and need not be drawn for this.
    return any(
        (counts == 0).any() for counts in getattr(data, "stand_in", None) or (data.prey, data.predator)
    )


def has_repeats(data: Series) -> bool:
    return not is_traced(data.times) and bool((np.diff(data.times) == 0).any())


def check_plain(data: Series, what: str) -> Series:
    """For the methods that take log counts as they are."""
    for found, feature in (
        (data.relative_errors is not None, "known errors"),
        (
            data.limits is not None or (not is_traced(data) and has_zeros(data)),
            "zeros or counts below a limit",
        ),
        (has_repeats(data), "several counts at one time"),
    ):
        if found:
            raise InputError(f"{what} needs one positive count at a time, and cannot take {feature}.")
    return data


@jax.custom_jvp
def _jumping(inputs: Any) -> Any:
    """A draw that jumps has a slope of 0 between its jumps, which says nothing of the slope of its mean."""
    return inputs


@_jumping.defjvp
def _refuse_derivative(*_: Any) -> Any:
    raise InputError(
        "Poisson counts and counts with a detection limit jump as the process or the times move, so their "
        "simulation and their information cannot be differentiated. Differentiate the process without its "
        "observation, or hold the draws still by simulating from jax.lax.stop_gradient(process)."
    )


def observe(kind: type | None, logs: Array, assay: Assay, own_error: Scalar, key: Array) -> Array:
    """The counts (2, n) of these log densities. `own_error` is a variance, which adds to the assay's."""
    error_key, count_key = jax.random.split(jax.random.fold_in(key, _STREAM))
    logs = logs + root(assay.variance + own_error) * jax.random.normal(error_key, logs.T.shape, logs.dtype).T
    logs, log_limit = (logs, assay.log_limit) if kind is None else _jumping((logs, assay.log_limit))
    if kind is not Poisson:
        return jnp.where(logs < log_limit, 0, jnp.exp(logs))
    # Each count has its own key, so that a longer series begins with the shorter one.
    means = jnp.exp(logs).T.ravel()
    keys = jax.vmap(jax.random.fold_in, (None, 0))(count_key, jnp.arange(len(means)))
    small = jax.vmap(jax.random.poisson)(keys, jnp.where(means < _LARGE_MEAN, means, 0)).astype(logs.dtype)
    white = jax.random.normal(jax.random.fold_in(count_key, _STREAM), means.shape, logs.dtype)
    large = jnp.round(means + jnp.sqrt(means) * white + (white**2 - 1) / 6)
    return jnp.where(means < _LARGE_MEAN, small, large).reshape(logs.T.shape).T


def kind_of(observation: Observation) -> type | None:
    return None if observation is None else type(observation)
