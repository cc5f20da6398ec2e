"""The mean and variance of the conserved quantity H at noisy counts (Nkurunziza's (8) and (9), corrected).

H is linear in the terms (prey, predator, -log prey, -log predator), with the coefficients
(gain, attack, death, growth).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..batching import in_64_bit
from ..data.series import Series, as_times, check_series
from ..dynamics.lotka_volterra import LotkaVolterra
from ..errors import InputError
from ..process import Process, check_process, solved_log_path
from .conditioning import Conditional, Timeline, given_earlier
from .solution import log_rows


class Moments(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


def expected_terms(logs: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
    """(..., 4, n): the means of H's terms when the log counts are normal around `logs` (..., 2, n)."""
    return np.concatenate(np.broadcast_arrays(np.exp(logs + variance / 2), -logs), axis=-2)


def normal_moments(coefficients: np.ndarray, law: Conditional) -> Moments:
    """Of H with coefficients (rows, 4), where the log counts follow the law."""
    weighted = coefficients[..., None] * expected_terms(law.mean, law.variance)
    counts, rates = weighted[:, :2], coefficients[:, 2:, None]
    # Stein's identity: the covariance of e^u with v is E(e^u) times that of u with v.
    own = counts**2 * np.expm1(law.variance) + rates * (rates - 2 * counts) * law.variance
    mixed = rates.prod(axis=1) - np.sum(counts * rates[:, ::-1], axis=1)
    between = counts.prod(axis=1) * np.expm1(law.covariance) + mixed * law.covariance
    return Moments(weighted.sum(axis=1), own.sum(axis=1) + 2 * between)


@in_64_bit
def conserved_moments(process: Process, times: ArrayLike, given: Series | None = None) -> Moments:
    """The mean and variance of `LotkaVolterra.conserved` at the noisy counts of each time.

    Args:
        process: with a Lotka-Volterra model.
        times: shape (n,), in any order.
        given: counts to condition on. Each time uses those strictly before it, at any distance.

    Returns:
        (mean, variance), each of shape (n,), or (replicates, n) if `given` is a batch.

    >>> import lvjax as lv
    >>> model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    >>> process = lv.Process(model, initial=(33, 6), noise=lv.OUNoise(sigma=0.25, phi=0.5))
    >>> moments = lv.conserved_moments(process, [1], given=lv.Series([0], [40], [5]))
    >>> moments.mean.round(3), moments.variance.round(4)
    (array([-2.716]), array([0.0197]))
    """
    model, noise = check_process("process", process).model, process.noise
    if not isinstance(model, LotkaVolterra):
        raise InputError(f"Only Lotka-Volterra has the conserved quantity H, not {type(model).__name__}.")
    times = as_times(times)
    data = Series(times[:1], [np.nan], [np.nan]) if given is None else check_series(given)
    line, rows = Timeline.of(data.times, times), data.replicates or 1
    path, sigma = solved_log_path(process, line.times).T, np.broadcast_to(noise.sigma, (1, 2))
    errors = (line.spread(log_rows(data, slice(None))) - path) / np.where(sigma > 0, sigma, 1)[..., None]
    kept = np.tile(noise.phi ** np.diff(line.times), (rows, 1))
    law = given_earlier(errors, kept, np.full(rows, noise.rho)).around(path, sigma)
    moments = normal_moments(np.array([[model.gain, model.attack, model.death, model.growth]]), law)
    return Moments(*(values[slice(None) if data.replicates else 0][..., line.wanted] for values in moments))
