"""Dynamics plus noise: `Process`, as users see it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from ..data.concrete import in_64_bit
from ..data.series import Series, check_series
from ..runtime.errors import InputError, check_count, check_seed, warn
from .density import log_likelihood
from .disturbed import Disturbed
from .simulation import simulate_replicates
from .specification import Specification, as_precise, process_log_path, solved_by

Method = TypeVar("Method", bound=Callable[..., Any])


class _Closure:
    def __init__(self, method: Callable[..., Any]) -> None:
        self.method = method

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self.method
        bound = functools.partial(self.method, instance)
        bound.__doc__ = self.method.__doc__
        return bound


def _as_closure(method: Method) -> Method:
    """Equinox's bound methods hash their module's arrays, so `jax.jit(process.path)` would fail."""
    return cast(Method, _Closure(method))


@final
class Process(Specification):
    """log counts = log of the model's path + noise. With `process_noise`, the path itself is random.

    Args:
        model: the dynamics.
        initial: (prey, predator) at time `origin`.
        noise: the errors in the log counts.
        origin: the time of `initial`. For calendar years, give the first year.
        pace: a positive function of time that multiplies every rate, such as `CosinePace`.
        process_noise: disturbances of the populations. They act from `origin` on, or from the first time
            that is asked for if that is earlier.
        observation: `Poisson` or `DetectionLimit`, for counts that can be zero.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> process.simulate(range(20), seed=0, replicates=100).prey.shape
    (100, 20)
    """

    @_as_closure
    def path(self, times: ArrayLike, *, solver: Any = None) -> Float[Array, "n 2"]:
        """Noise-free abundances at any times, before `origin` too. NaN where the solver fails.

        Args:
            times: shape (n,), in any order. The result has shape (n, 2).
            solver: any Diffrax solver, such as `diffrax.Kvaerno5()` for a stiff model.
        """
        return jnp.exp(process_log_path(solved_by(self, solver), as_precise(times)))

    @_as_closure
    def log_likelihood(self, data: Series) -> Array:
        """The density of the log abundances, constants included; one value per replicate of a batch.

        With process noise or an observation model it is the Gaussian filter's approximation. As in a fit,
        the disturbances begin at least one typical gap before the first time. A Poisson count, or one below
        a limit, adds its probability.

        Args:
            data: one series or a batch.
        """
        if check_series(data).times.ndim > 1:  # `vmap` has given each replicate its times
            return jax.vmap(self.log_likelihood)(data)
        return log_likelihood(solved_by(self), data)

    @in_64_bit
    def simulate(self, times: ArrayLike, *, seed: int, replicates: int | None = None) -> Series:
        """Counts with exactly drawn noise. Replicate i is the same in a batch of any size.

        Under process noise a population can collapse. In a batch that replicate is NaN, with a warning.

        Args:
            times: of the counts, shape (n,).
            seed: the same seed gives the same counts.
            replicates: the size of a batch; by default one series is drawn.
        """
        count = 1 if replicates is None else check_count("replicates", replicates)
        drawn = simulate_replicates(self, times, check_seed(seed), np.arange(count))
        batch = drawn if isinstance(drawn, Disturbed) else drawn.stored
        if isinstance(batch, Disturbed) and (lost := int(batch.collapsed.sum())):
            cause = f"a population collapsed or exploded, disturbed since time {self.origin:g}."
            if replicates is None:
                raise InputError(
                    f"The simulation failed: {cause} Check tau and the origin, or try another seed."
                )
            warn(f"{lost} of {count} simulated series are left empty: {cause}")
        return batch[0] if replicates is None else batch

    def __repr__(self) -> str:
        pace = "" if self.pace is None else f", pace={self.pace!r}"
        state = f"initial={self.initial}, noise={self.noise!r}, origin={self.origin}"
        disturbed = "" if self.process_noise is None else f", process_noise={self.process_noise!r}"
        observed = "" if self.observation is None else f", observation={self.observation!r}"
        return f"Process({self.model!r}, {state}{pace}{disturbed}{observed})"


def check_process(name: str, process: Any) -> Process:
    if not isinstance(process, Process):
        raise InputError(f"{name} must be a Process, not {type(process).__name__}.")
    if np.ndim(process.initial) > 1:
        raise InputError(f"{name} must be one Process, not a stack of them. To map over many, use jax.vmap.")
    return process
