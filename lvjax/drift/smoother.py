"""The state at each time given all the counts. No covariance is inverted, so tau or sigma may be 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .filter import Step

SUMS = np.hstack([np.eye(2), np.eye(2)])  # from the state to each species' s = z + e


def smoothed(steps: Step) -> tuple[Array, Array]:
    """The means (n, 4) and covariances (n, 4, 4), from the filter's steps.

    Going backwards, it gathers the first two derivatives of the later counts' log density in the state.
    """
    identity, sums = (jnp.asarray(values, steps.updated.llf.dtype) for values in (np.eye(4), SUMS))

    def earlier(later: tuple[Array, Array], step: Step) -> tuple[Any, Any]:
        (pull, precision), (mean, covariance), (*_, leverage, update) = (
            later,
            step.predicted.flat(),
            step.readings,
        )
        for species in (1, 0):
            seen = sums[species]
            unexplained = identity - update.precision[species] * jnp.outer(
                jnp.array(leverage)[:, species], seen
            )
            pull = update.pull[species] * seen + pull @ unexplained
            precision = (
                update.precision[species] * jnp.outer(seen, seen) + unexplained.T @ precision @ unexplained
            )
        law = mean + covariance @ pull, covariance - covariance @ precision @ covariance
        across = jnp.array(step.transition)
        return (pull @ across, across.T @ precision @ across), law

    return jax.lax.scan(earlier, (0 * identity[0], 0 * identity), steps, reverse=True)[1]
