"""The three forms of a parameter, and the ways between them.

A *value* is what users see. A *coordinate* is what the iteration moves. A *working* value is on the scale
where the estimate is nearly normal, and intervals are formed there. Everything takes NumPy or JAX arrays.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...runtime.tracing import array_library
from ...statespace.linalg import root

LEAST_SIGMA = 1e-6  # the path is no more accurate than this, so smaller errors cannot be told from none
BOUND_SLACK = 1e-6  # a coordinate this near a bound is on it; 32 bits round by less


class Spacing(NamedTuple):
    """How the times lie. The memory of the errors is measured against it, so that it has no unit."""

    gap: Any  # the typical one, in the data's unit
    least_gap: Any  # in typical gaps
    span: Any  # in typical gaps


@dataclasses.dataclass(frozen=True)
class Scale:
    """Of a parameter that may be any number."""

    logged: ClassVar[bool] = False
    is_spread: ClassVar[bool] = False  # the value is the standard deviation of some noise
    working_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # as far as a profile may go
    requirement: ClassVar[str] = "be finite"  # what `allows` asks, in words

    def allows(self, value: Any) -> Any:
        return abs(value) < np.inf

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        """Of the coordinate."""
        return -np.inf, np.inf

    def coordinate(self, value: Any, spacing: Spacing) -> Any:
        return value

    def value(self, coordinate: Any, spacing: Spacing) -> Any:
        return coordinate

    def value_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return 1.0

    def working(self, coordinate: Any, spacing: Spacing) -> Any:
        return coordinate

    def working_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        """The size of the working value's derivative in the coordinate."""
        return 1.0

    def from_working(self, working: Any, spacing: Spacing) -> Any:
        """The value, kept inside its range."""
        return self.value(working, spacing)

    def coordinate_of_working(self, working: Any, spacing: Spacing) -> Any:
        return working


class Positive(Scale):
    logged = True
    requirement = "be positive"

    def allows(self, value: Any) -> Any:
        return (value > 0) & (value < np.inf)

    def coordinate(self, value: Any, spacing: Spacing) -> Any:
        return array_library(value).log(value)

    def value(self, coordinate: Any, spacing: Spacing) -> Any:
        with np.errstate(over="ignore"):
            return array_library(coordinate).exp(coordinate)

    def value_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return self.value(coordinate, spacing)


class Sigma(Positive):
    is_spread = True

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        return np.log(LEAST_SIGMA), np.inf


class Variance(Scale):
    """Of a standard deviation that may well be 0. There the likelihood is flat in it, but not in its square,
    which is the working value."""

    is_spread = True
    working_range = (0.0, np.inf)
    requirement = "be positive or 0"
    _UNIT = 0.1**2  # of the coordinate: a usual variance, so that one damping suits all coordinates

    def _duration(self, spacing: Spacing) -> Any:
        return 1.0

    def allows(self, value: Any) -> Any:
        return (value >= 0) & (value < np.inf)

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        return self.working_range

    def coordinate(self, value: Any, spacing: Spacing) -> Any:
        return value**2 * self._duration(spacing) / self._UNIT

    def value(self, coordinate: Any, spacing: Spacing) -> Any:
        return self.from_working(self.working(coordinate, spacing), spacing)

    def value_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return self.value(coordinate, spacing) / (
            2 * array_library(coordinate).maximum(coordinate, BOUND_SLACK)
        )

    def working(self, coordinate: Any, spacing: Spacing) -> Any:
        return self._UNIT * coordinate

    def working_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return self._UNIT

    def from_working(self, working: Any, spacing: Spacing) -> Any:
        return root(working / self._duration(spacing))

    def coordinate_of_working(self, working: Any, spacing: Spacing) -> Any:
        return working / self._UNIT


class Disturbance(Variance):
    """Of tau. The working value is the variance that builds up over a typical gap, so it has no unit."""

    def _duration(self, spacing: Spacing) -> Any:
        return spacing.gap


class OwnError(Variance):
    """Of omega."""


class Amplitude(Scale):
    """Of a cosine pace, which must stay positive."""

    working_range = (-0.99, 0.99)
    requirement = "lie strictly between -1 and 1, since the pace must stay positive"

    def allows(self, value: Any) -> Any:
        return abs(value) < 1

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        return self.working_range

    def from_working(self, working: Any, spacing: Spacing) -> Any:
        return np.clip(working, -1, 1)


class Phase(Scale):
    def from_working(self, working: Any, spacing: Spacing) -> Any:
        return np.where(np.isinf(working), np.sign(working) * np.pi, working)


@dataclasses.dataclass(frozen=True)
class Correlation(Scale):
    """Between any two species' errors. The working value is Fisher's z."""

    species: int = 2
    _MOST = 0.999  # at 1 the covariance is singular
    working_range = (-np.arctanh(_MOST), np.arctanh(_MOST))
    requirement = "lie strictly between -1 and 1"

    def allows(self, value: Any) -> Any:
        return abs(value) < 1

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        return -self._MOST / (self.species - 1), self._MOST

    def working(self, coordinate: Any, spacing: Spacing) -> Any:
        return np.arctanh(coordinate)

    def working_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return 1 / (1 - coordinate**2)

    def from_working(self, working: Any, spacing: Spacing) -> Any:
        return np.tanh(working)

    def coordinate_of_working(self, working: Any, spacing: Spacing) -> Any:
        return np.tanh(working)


class Memory(Scale):
    """The value is the errors' correlation over one unit of time, and the working value that over a typical
    gap. The coordinate is the log of the rate at which it decays, per typical gap."""

    working_range = (0.0, 0.999)
    # Decay over the smallest gap. At the first the errors count as independent; the second makes that exact.
    _FORGETFUL, _INDEPENDENT = 14.0, 1000.0
    _SLOWEST = 0.01  # decay over the whole series; the data cannot tell less from none
    requirement = "be at least 0 and below 1"

    def allows(self, value: Any) -> Any:
        return (value >= 0) & (value < 1)

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        log = array_library(spacing).log
        return log(self._SLOWEST / spacing.span), log(self._FORGETFUL / spacing.least_gap)

    def coordinate(self, value: Any, spacing: Spacing) -> Any:
        xp, remembers = array_library(value, spacing), value > 0
        rate = xp.where(remembers, -xp.log(xp.where(remembers, value, 0.5)) * spacing.gap, np.inf)
        return xp.log(xp.minimum(rate, self._INDEPENDENT / spacing.least_gap))

    def value(self, coordinate: Any, spacing: Spacing) -> Any:
        return self.across(coordinate, 1 / spacing.gap, spacing)

    def value_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        exp = array_library(coordinate, spacing).exp
        rate = exp(coordinate) / spacing.gap
        return -rate * exp(-rate)

    def working(self, coordinate: Any, spacing: Spacing) -> Any:
        return self.across(coordinate, 1, spacing)

    def across(self, coordinate: Any, gaps: Any, spacing: Spacing) -> Any:
        """The correlation over so many typical gaps; exactly 0 on the upper bound and for a phi of 0."""
        xp = array_library(coordinate, gaps, spacing)
        ends = self.bounds(spacing)[1], xp.log(self._INDEPENDENT / spacing.least_gap)
        forgetful = (abs(coordinate - ends[0]) <= BOUND_SLACK) | (coordinate >= ends[1] - BOUND_SLACK)
        return xp.where(forgetful, 0, xp.exp(-xp.exp(coordinate) * gaps))

    def working_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return np.exp(coordinate - np.exp(coordinate))

    def from_working(self, working: Any, spacing: Spacing) -> Any:
        return np.clip(working, 0, 1) ** (1 / spacing.gap)

    def coordinate_of_working(self, working: Any, spacing: Spacing) -> Any:
        return self.coordinate(working, spacing._replace(gap=1.0))


class Forgetting(Memory):
    """The memory, where it is stepped together with everything else. A log rate would reach a plateau as phi
    goes to 0. This coordinate does not: it is the share of an error that is lost over the smallest gap,
    divided by that gap."""

    _TRACE = 1e-6  # of memory, at which the slope at 0 is taken, so that nearly equal gaps all have a say

    def bounds(self, spacing: Spacing) -> tuple[Any, Any]:
        return self._SLOWEST / spacing.span, 1 / spacing.least_gap

    def coordinate(self, value: Any, spacing: Spacing) -> Any:
        xp, remembers = array_library(value, spacing), value > 0
        log_retained = xp.log(xp.where(remembers, value, 0.5)) * spacing.gap * spacing.least_gap
        return xp.where(remembers, -xp.expm1(log_retained), 1) / spacing.least_gap

    def _retained(self, coordinate: Any, spacing: Spacing) -> Any:
        share = 1 - coordinate * spacing.least_gap
        return share + array_library(share).where(share < self._TRACE, self._TRACE, 0)

    def across(self, coordinate: Any, gaps: Any, spacing: Spacing) -> Any:
        xp = array_library(coordinate, gaps, spacing)
        memory = xp.exp(xp.log(self._retained(coordinate, spacing)) * gaps / spacing.least_gap)
        return xp.where(1 - coordinate * spacing.least_gap < self._TRACE, 0, memory)

    def sloped(self, coordinate: Any, gaps: Any, spacing: Spacing) -> Any:
        """Like `across`, but its derivative does not vanish at phi = 0."""
        memory = jnp.exp(jnp.log(self._retained(coordinate, spacing)) * gaps / spacing.least_gap)
        return memory + jax.lax.stop_gradient(
            jnp.where(gaps > 0, self.across(coordinate, gaps, spacing), 1) - memory
        )

    def value_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return -self.value(coordinate, spacing) / self._retained(coordinate, spacing) / spacing.gap

    def working_slope(self, coordinate: Any, spacing: Spacing) -> Any:
        return self._retained(coordinate, spacing) ** (1 / spacing.least_gap - 1)


VARIANCE, TAU, OMEGA, FORGETTING = Variance(), Disturbance(), OwnError(), Forgetting()
REAL, POSITIVE, SIGMA = Scale(), Positive(), Sigma()
AMPLITUDE, PHASE, MEMORY = Amplitude(), Phase(), Memory()
