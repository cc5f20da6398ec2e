"""The mean and variance of the conserved quantity H at noisy counts (Nkurunziza's (8) and (9), corrected).

H is linear in the terms (prey, predator, -log prey, -log predator), with the coefficients
(gain, attack, death, growth).
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...data.concrete import in_64_bit
from ...data.series import Series, as_times, check_series
from ...dynamics.models.lotka_volterra import LotkaVolterra
from ...engine.known import ErrorRows
from ...kernels.mapping import for_each
from ...process.noise import Errors, filtered_errors
from ...process.observation import check_plain
from ...process.process import Process, check_process
from ...process.specification import departure, solved_log_path
from ...runtime.errors import InputError
from ..batches import log_rows
from ..sampling import Timeline
from ..search.orbit_regression import expected_terms


class Moments(NamedTuple):
    mean: np.ndarray
    variance: np.ndarray


class Conditional(NamedTuple):
    """A normal pair at each time."""

    mean: np.ndarray  # (..., 2, n)
    variance: np.ndarray  # (..., 2, n)
    covariance: np.ndarray  # (..., n), between the species


def _given_earlier(rows: ErrorRows, rho: Any) -> Any:
    return filtered_errors(rows.errors, rows.memory, rho).predicted


def conditional_law(logs: np.ndarray, paths: np.ndarray, law: Errors) -> Conditional:
    """Of each time's log counts (rows, 2, n) given the earlier ones. The law has a row for each."""
    sigma, count = law.sigma[..., None], logs.shape[-1]
    rows = ErrorRows(((logs - paths) / np.where(sigma > 0, sigma, 1)).mT, law.memory)
    predicted = for_each(_given_earlier, rows, law.rho)
    mean, covariance = (np.moveaxis(field[:, :count], 1, -1) for field in predicted)
    variance = np.einsum("riin->rin", covariance)
    return Conditional(paths + sigma * mean, sigma**2 * variance, sigma.prod(axis=1) * covariance[:, 1, 0])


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
    if cause := departure(process):
        raise InputError(
            f"These moments are for a path with normal errors around it, and cannot take {cause}."
        )
    times = as_times(times)
    nothing = Series(times[:1], [np.nan], [np.nan])
    data = nothing if given is None else check_plain(check_series(given), "conserved_moments")
    line, rows = Timeline.of(data.times, times), data.replicates or 1
    memory = np.tile(np.r_[0, noise.phi ** np.diff(line.times)], (rows, 1))
    errors = Errors(memory, np.broadcast_to(noise.sigma, (rows, 2)), np.full(rows, noise.rho))
    logs, path = line.spread(log_rows(data, slice(None))), solved_log_path(process, line.times).T
    law = conditional_law(logs, path, errors)
    moments = normal_moments(np.array([[model.gain, model.attack, model.death, model.growth]]), law)
    return Moments(*(values[slice(None) if data.replicates else 0][..., line.wanted] for values in moments))
