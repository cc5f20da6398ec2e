"""The state at each time given all the counts. No covariance is inverted, so tau or sigma may be 0."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .filter import Belief, Step
from .linalg import Matrix, Vector


def sums(species: int, state: int) -> np.ndarray:
    """From the state to each species' s."""
    return np.tile(np.eye(species, dtype=np.float32), state // species)


def smoothed(steps: Step) -> Belief:
    """With a first axis of times, like the filter's steps.

    Going backwards, it gathers the first two derivatives of the later counts' log density in the state.
    """
    _, species, size = steps.readings.leverage.shape
    identity = jnp.eye(size, dtype=steps.transition.dtype)

    def earlier(later: tuple[Vector, Matrix], step: Step) -> tuple[Any, Belief]:
        (pull, precision), (mean, covariance), (*_, leverage, update) = later, step.predicted, step.readings
        for k, seen in reversed([*enumerate(sums(species, size))]):
            unexplained = identity - update.precision[k] * jnp.outer(leverage[k], seen)
            pull = update.pull[k] * seen + pull @ unexplained
            precision = update.precision[k] * np.outer(seen, seen) + unexplained.T @ precision @ unexplained
        law = Belief(mean + covariance @ pull, covariance - covariance @ precision @ covariance)
        return (pull @ step.transition, step.transition.T @ precision @ step.transition), law

    return jax.lax.scan(earlier, (0 * identity[0], 0 * identity), steps, reverse=True)[1]
