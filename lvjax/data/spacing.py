"""How far apart the counts lie."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.tracing import is_traced


def observed_gap(times: Any, counted: Any) -> Any:
    """The median time between one species' counts, for the species that is counted more often.

    `counted` has shape (2, n). Empty rows must not shorten the gap, nor must counts of the other species,
    whose lag is unknown. Otherwise aliases would pass for periods. A single time has a gap of 1.
    """
    if len(times) < 2 or (not is_traced(times) and times[0] == times[-1]):
        return 1.0
    if not is_traced((times, counted)):
        times, counted = np.asarray(times), np.asarray(counted)
        own = [distinct for seen in counted if len(distinct := np.unique(times[seen])) > 2]
        return float(min(np.median(np.diff(species)) for species in own or [np.unique(times)]))
    times = jnp.asarray(times, float)
    latest = jax.lax.cummax(jnp.where(counted, jnp.arange(len(times))[None], -1), axis=1)[:, :-1]
    gaps = jnp.where(counted[:, 1:] & (latest >= 0), times[None, 1:] - times[latest], jnp.nan)
    enough = (gaps > 0).sum(axis=1) > 1
    gaps = jnp.where(enough[:, None], gaps, jnp.diff(times)[None])
    medians = jnp.nan_to_num(jnp.nanmedian(jnp.where(gaps > 0, gaps, jnp.nan), axis=1), nan=1.0)
    return jnp.where(enough | ~enough.any(), medians, jnp.inf).min()
