"""How a count follows from the density that it measures, where that is not simply the density itself."""

from typing import final

import equinox as eqx
import numpy as np

from .dynamics.model import Scalar, as_leaf
from .errors import InputError
from .tracing import is_traced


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
