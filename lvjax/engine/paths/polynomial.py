"""The terms of a polynomial in a few variables."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True)
class Terms:
    """Every monomial up to `degree` in the first `curved` variables, and the next `linear` ones alone.

    They are ordered by degree, so the terms of a lower degree come first.
    """

    curved: int
    linear: int
    degree: int

    @functools.cached_property
    def powers(self) -> np.ndarray:
        """(terms, variables)"""
        size = self.curved + self.linear
        factors = (
            itertools.combinations_with_replacement(range(size if degree == 1 else self.curved), degree)
            for degree in range(self.degree + 1)
        )
        return np.array(
            [np.bincount(np.array(one, int), minlength=size) for one in itertools.chain(*factors)]
        )

    def __len__(self) -> int:
        return len(self.powers)

    def of_degree(self, degree: int) -> "Terms":
        return terms(self.curved, self.linear, degree)

    def at(self, variables: Any) -> Any:
        """For one point in JAX; or in NumPy, (terms, points) from (variables, points)."""
        if isinstance(variables, np.ndarray):
            tables = np.cumprod(
                np.stack([np.ones_like(variables), *[variables] * self.degree], axis=1), axis=1
            )
            return math.prod(table[powers] for table, powers in zip(tables, self.powers.T, strict=True))
        # Repeated squaring and selections make one vectorised loop, which XLA's gathers do not.
        factors = []
        for variable, powers in zip(variables, self.powers.T, strict=True):
            for bit in range(int(powers.max()).bit_length()):
                factors.append(jnp.where(powers >> bit & 1 == 1, variable**2**bit, 1))
        return functools.reduce(jnp.multiply, factors)

    @functools.cached_property
    def _raised(self) -> np.ndarray:
        """(variables, lower terms): each lower term times each variable; -1 if that is no term."""
        places = {tuple(powers): place for place, powers in enumerate(self.powers)}
        lower, units = self.of_degree(self.degree - 1).powers, np.eye(self.powers.shape[1], dtype=int)
        return np.array([[places.get(tuple(powers + unit), -1) for powers in lower] for unit in units])

    def derivatives(self, coefficients: np.ndarray) -> np.ndarray:
        """From coefficients (..., terms), those (..., variables, lower terms) of each partial derivative."""
        factors = self.powers[self._raised, np.arange(len(self._raised))[:, None]] * (self._raised >= 0)
        return coefficients[..., self._raised] * factors


terms = functools.cache(Terms)  # so that the tables are built once
