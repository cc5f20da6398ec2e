"""The exact likelihood of log counts with Ornstein-Uhlenbeck errors around the path.

The noise is kept at its best for the current path: the sigmas' common scale is profiled out exactly, and the
rest take a scoring step of their own in every evaluation. The path's parameters then converge in a few
Gauss-Newton steps, where one damped step for everything would need twenty.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...process.noise import Errors, OUNoise, colour
from ...process.process import Process
from ...runtime.tracing import array_library
from ...statespace.filter import Gap, Noise
from ...statespace.linalg import Matrix, Vector, block_inverse, equicorrelation
from ..grid import Grid, Row
from ..parameters.cultures import Parameters
from ..parameters.scales import LEAST_SIGMA, MEMORY, SIGMA, Correlation, Scale, Spacing
from ..paths.path import Fineness, Logs, Path
from .least_squares import NoiseSums, noise_sums, normal_equations
from .likelihood import Evaluation, Likelihood

_HALF_MEMORY = math.log(math.log(2))  # a start in the middle of phi's range
_LONGEST_STEP = 1.0  # of a log sigma or of rho; the quadratic model holds no further
# A step leaves at least a tenth of the memory and a fifth of a slow decay, since both ends are plateaus.
_MOST_MEMORY_LOST, _LEAST_DECAY_LEFT, _SLOW_DECAY = 0.9, 0.2, 0.3
# A step of the noise leaves a share of its increase still to gain: about this many counts over their number.
_SLOW_COUNTS, _LEAST_LEFT = 20, 0.05


@final
@dataclasses.dataclass(frozen=True)
class ExactLikelihood(Likelihood):
    @property
    def scales(self) -> dict[str, Scale]:
        return dict.fromkeys(self.sigma_names, SIGMA) | {"phi": MEMORY, "rho": Correlation(len(self.species))}

    @property
    def profiled(self) -> int:
        return len(self.scales)

    @property
    def equation(self) -> str:
        return (
            "log count = log path + noise (sd sigma; correlation phi over one time unit, rho between species)"
        )

    def values_of(self, process: Process) -> dict[str, Any]:
        noise, xp = process.noise, array_library(process.noise)
        sigmas = xp.maximum(xp.broadcast_to(noise.sigma, (len(self.species),)), LEAST_SIGMA)
        sigmas = sigmas if self.sigma_per_species else [xp.exp(xp.log(sigmas).mean())]
        return dict(zip(self.sigma_names, sigmas, strict=True)) | {"phi": noise.phi, "rho": noise.rho}

    def fields_for(self, values: Mapping[str, Any]) -> dict[str, Any]:
        sigma = [values[name] for name in self.sigma_names] if self.sigma_per_species else values["sigma"]
        return {"noise": OUNoise(sigma, values["phi"], values["rho"])}

    def guess(self, spread: np.ndarray, spacing: Spacing) -> np.ndarray:
        sigmas = spread if self.sigma_per_species else spread.mean(axis=-1, keepdims=True)
        log_sigmas = np.log(np.maximum(sigmas, LEAST_SIGMA))
        return np.concatenate(
            [log_sigmas, np.zeros_like(spread[..., :1]) + np.array([_HALF_MEMORY, 0])], axis=-1
        )

    def is_exact(self, psi: Any) -> Any:
        return psi[..., -len(self.scales) : -2].min(axis=-1) < math.log(1.01 * LEAST_SIGMA)

    def reflect(self, estimate: np.ndarray, refits: np.ndarray, spacing: Spacing) -> np.ndarray:
        def stabilised(psi: np.ndarray) -> np.ndarray:
            """On scales where the error hardly depends on the value: the log of the innovations' standard
            deviation, and Fisher's z of both correlations."""
            noise = _Psi.of(psi)
            memory = MEMORY.working(noise.log_rate, spacing)
            log_innovations = np.moveaxis(noise.log_sigmas, -1, 0) + np.log1p(-(memory**2)) / 2
            return np.stack([*log_innovations, np.arctanh(memory), np.arctanh(noise.rho)], axis=-1)

        *log_innovations, memory_z, rho_z = np.moveaxis(2 * stabilised(estimate) - stabilised(refits), -1, 0)
        log_rate = MEMORY.coordinate_of_working(np.minimum(np.tanh(memory_z), 1 - 1e-15), spacing)
        log_rate = np.clip(log_rate, *MEMORY.bounds(spacing))
        log_sigmas = np.array(log_innovations) - np.log1p(-(MEMORY.working(log_rate, spacing) ** 2)) / 2
        return np.stack([*log_sigmas, log_rate, np.tanh(rho_z)], axis=-1)

    def error_law(self, grid: Grid, psi: Any) -> Errors:
        xp, (log_sigmas, log_rate, rho) = array_library(grid, psi), _Psi.of(psi)
        gaps = grid.rows.gap.reshape((1,) * (psi.ndim - 1) + (-1,))
        sigmas = xp.broadcast_to(xp.exp(log_sigmas), (*rho.shape, len(self.species)))
        return Errors(MEMORY.across(log_rate[..., None], gaps, grid.spacing), sigmas, rho)

    def noise(self, grid: Grid, point: Vector) -> Noise:
        log_sigmas, _, rho = _Psi.of(point)
        sigmas = jnp.broadcast_to(jnp.exp(log_sigmas), len(self.species))
        return Noise(jnp.outer(sigmas, sigmas) * equicorrelation(rho, len(self.species)))

    def gap(self, grid: Grid, point: Vector, row: Row) -> Gap:
        """Unlike `error_law`, this keeps a slope on the bound of no memory."""
        return Gap(jnp.exp(-jnp.exp(_Psi.of(point).log_rate) * row.gap))

    def draw(self, grid: Grid, point: Vector, key: Array) -> Logs:
        path = grid.rows.counts.path
        return path + colour(jax.random.normal(key, path.shape), *self.error_law(grid, point))  # type: ignore[no-any-return]

    def evaluate(
        self,
        path: Path,
        grid: Grid,
        parameters: Parameters,
        fineness: Fineness,
        stepped: Vector,
        profiled: Vector,
        relaxation: Array,
    ) -> Evaluation:
        values, slopes = path.linearise(stepped, grid, fineness)
        rows, limits = (
            grid.with_counts(path=values).rows,
            parameters.of(slice(len(stepped), None))._replace(shared=None),
        )

        def law(psi: Vector, row: Row | None) -> tuple[Noise, Any]:
            return self.noise(grid, psi), row and self.gap(grid, psi, row)

        first = noise_sums(law, profiled, rows, path)
        psi, unimproved, increase, information = _improve_noise(grid, limits, relaxation, profiled, first)
        sums = normal_equations(lambda row: law(psi, row), rows, slopes, path)
        psi, llf, variance = _profile_scale(sums.squares, sums.log_determinant, first.counts, psi, limits)
        left = increase * jnp.clip(_SLOW_COUNTS / first.counts, _LEAST_LEFT, 1)
        quadratic = sums.score / variance, sums.information * (1 / variance)
        return Evaluation(stepped, psi, llf, *quadratic, first.counts, unimproved, left, information)


class _Psi(NamedTuple):
    log_sigmas: Any  # one, or one for each species
    log_rate: Any  # at which the memory decays, per typical gap
    rho: Any

    @classmethod
    def of(cls, psi: Any) -> "_Psi":
        return cls(psi[..., :-2], psi[..., -2], psi[..., -1])


def _profile_scale(
    squares: Array, log_determinant: Array, count: Array, psi: Vector, limits: Parameters
) -> tuple[Vector, Array, Array]:
    """Rescale the sigmas to their best common multiple, unless one is fixed.

    Returns the new psi, its log-likelihood, and the factor by which the variances have grown.
    """
    least = 2 * (math.log(LEAST_SIGMA) - _Psi.of(psi).log_sigmas.min())
    log_variance = jnp.where(
        _Psi.of(limits.free).log_sigmas.all(), jnp.maximum(jnp.log(squares / count), least), 0
    )
    variance = jnp.exp(log_variance)
    llf = -(count * (math.log(2 * math.pi) + log_variance) + log_determinant + squares / variance) / 2
    return jnp.concatenate([psi[:-2] + log_variance / 2, psi[-2:]]), llf, variance


def _improve_noise(
    grid: Grid, limits: Parameters, relaxation: Array, psi: Vector, sums: NoiseSums
) -> tuple[Vector, Array, Array, Matrix]:
    """A Fisher scoring step, shortened by `relaxation` in the memory and by less in the rest.

    With uneven gaps the likelihood can have a cusp at no memory, where only a tiny step gains. Shortening the
    whole step so much would stall the sigmas and rho.

    Returns the new psi, the log-likelihood before the step, the step's increase, and the information.
    """
    psi, llf, variance = _profile_scale(sums.squares, sums.log_determinant, sums.counts, psi, limits)
    score = -(sums.determinant_slope + sums.squares_slope / variance) / 2
    information = sums.variance_information + sums.mean_information / variance
    is_rate = np.arange(len(psi)) == len(psi) - 2
    shares = jnp.where(is_rate, relaxation, relaxation ** (1 / 3))
    step = shares * (block_inverse(information, limits.movable(psi, score)) @ score)
    log_rate = _move_decay(_Psi.of(psi).log_rate, _Psi.of(step).log_rate, grid.spacing.least_gap)
    moved = jnp.where(is_rate, log_rate, psi + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    moved = jnp.where(limits.free, jnp.clip(moved, limits.lower, limits.upper), psi)
    return moved, llf, jnp.abs(score @ step) / 2, information


def _move_decay(log_rate: Array, step: Array, least_gap: Array) -> Array:
    """Take the step along the correlation over one gap, in which the innovations are nearly linear.

    The gap is the typical one while memory lasts that long, and shrinks with it to the smallest.
    """
    rate = jnp.exp(log_rate)
    gap = jnp.clip(1 / rate, least_gap, 1)
    decay = rate * gap
    # Memory may vanish in one step only when no shorter gap is left to speak for it.
    most_lost = jnp.where(gap > least_gap, _MOST_MEMORY_LOST, 1)
    moved = decay - jnp.log1p(-jnp.minimum(decay * step, most_lost))
    return jnp.log(jnp.maximum(moved, _LEAST_DECAY_LEFT * jnp.minimum(decay, _SLOW_DECAY)) / gap)
