"""Outside forces: which models take the time, and the time that a solver gives them.

Solvers count from the start of a gap, where small numbers keep their digits. Beside that they carry the gap's
`start` on the data's scale, which is None for a model with constant rules.
"""

import functools
import inspect
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.errors import InputError

# A solver must meet a force to know of it. With so many steps to a gap, Tsit5 on twice as many and Dopri8
# both meet any force that lasts for a tenth of it.
LEAST_FORCED_STEPS = 4
_PROBES = 2**15  # times at which the rates are checked, since a covariate may be far denser than the counts


@functools.cache
def is_forced(kind: Any) -> bool:
    """Whether `rates` needs the time after the abundances. One that has a default is left at it."""

    def takes(count: int) -> bool:
        try:
            inspect.signature(kind.rates).bind(*range(1 + count))
        except (TypeError, ValueError):
            return False
        return True

    return takes(len(kind._species) + 1) and not takes(len(kind._species))


def rates_at(model: Any, *abundances_and_time: Any) -> Any:
    kind: Any = type(model)
    return model.rates(*abundances_and_time[: None if is_forced(kind) else -1])


def check_forces(model: Any, first: float, last: float) -> None:
    """Refuse a forced model whose rates are no numbers at some time, whatever its values and the state."""
    kind: type = type(model)
    if not is_forced(kind):
        return
    times = first + (last - first) * (np.arange(_PROBES) + 0.5) / _PROBES
    broken = np.ones(_PROBES, bool)
    for scale in (1.0, 1e-3, 1e3):
        scaled = jax.tree.map(lambda leaf, by=scale: leaf * by if eqx.is_inexact_array(leaf) else leaf, model)
        with np.errstate(all="ignore"):
            rates = jax.vmap(functools.partial(rates_at, scaled, np.float64(scale), np.float64(scale)))(times)
        if not (broken := broken & ~np.isfinite(np.column_stack(rates)).all(axis=1)).any():
            return
    begin, end = times[broken][[0, -1]].round(2 - int(np.log10(last - first or 1)))
    raise InputError(
        f"{kind.__name__}.rates is NaN or infinite at times from {begin:.10g} to {end:.10g}, whatever "
        "the abundances. A covariate probably has a missing value there. Fill it in, or drop that "
        "measurement together with its time."
    )


def time_in_step(start: Any, index: Any, length: Any, elapsed: Any) -> Any:
    """The time within step number `index` from `start`, drawn towards its middle by more than rounding.

    So where a force jumps at the end of a step, each step sees only its own side, whether the model says
    `<` or `<=`.
    """
    if start is None:
        return None
    limits, size = jnp.finfo(length.dtype), jnp.abs(length)
    margins = 4 * limits.eps * (jnp.abs(start) + index * size) + float(limits.eps) ** (2 / 3) * size
    share = jax.lax.stop_gradient(margins / jnp.maximum(jnp.maximum(size, margins), limits.tiny))
    return start + (index * length + elapsed + share * (length / 2 - elapsed))


def refuse_pace(kind: Any, pace: Any) -> None:
    if pace is not None and is_forced(kind):
        raise InputError(
            f"{kind.__name__}.rates takes the time, so it cannot have a pace, which runs the model on "
            "another clock. Multiply both rates by the pace inside rates instead."
        )
