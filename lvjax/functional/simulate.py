"""One simulated series."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ..data.rounding import Precise
from ..data.series import Series, unchecked_series
from ..process.noise import colour
from ..process.process import Process
from ..process.simulation import counts_of, disturbed_course
from ..process.specification import error_law, process_log_path
from ..runtime.errors import InputError
from .arguments import design_times, solved_process


def simulate(process: Process, times: Any, key: Array, *, solver: Any = None) -> Series:
    """Draw one series of counts. For a fixed key they are differentiable in the process and the times.

    Poisson counts and those with a detection limit are not, and raise an error if they are differentiated.

    Args:
        process: the dynamics and the noise.
        times: shape (n,); the series has them in increasing order.
        key: a JAX random key. `jax.random.fold_in(jax.random.key(seed), i)` gives replicate i of
            `process.simulate(times, seed=seed, ...)`, if JAX is set to 64 bits.
        solver: any Diffrax solver, in place of the usual steps.

    Returns:
        A `Series`, whose counts are NaN where the path cannot be followed, or a population has collapsed.

    >>> import jax, lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> simulate(process, range(20), jax.random.key(0)).prey.shape
    (20,)
    """
    if not eqx.is_array(key):
        raise InputError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}.")
    times = design_times(times)
    return unchecked_series(times, *drawn_counts(solved_process("process", process, solver), times, key))


@eqx.filter_jit
def drawn_counts(process: Process, times: Precise, key: Array) -> tuple[Array, Array]:
    if process.process_noise is None:
        path = process_log_path(process, times)
        logs = path + colour(jax.random.normal(key, path.shape), *error_law(process, times.gaps()))
    else:
        logs = disturbed_course(process, times).draw(key)
    prey, predator = counts_of(process, logs.T, key)
    return prey, predator
