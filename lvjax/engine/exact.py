"""The exact likelihood of log counts with Ornstein-Uhlenbeck errors around the path.

The noise is kept at its best for the current path: the sigmas' common scale is profiled out exactly, and the
rest take a scoring step of their own in every evaluation. The path's parameters then converge in a few
Gauss-Newton steps, where one damped step for everything would need twenty.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..noise import Errors, OUNoise, colour, log_density, whiten
from ..process import Process
from ..tracing import array_library
from . import even_sums
from .conditioning import given_all, given_earlier
from .curve import Grid
from .exact_sums import Noise, NoiseSums, gram, noise_sums
from .likelihood import Both, Constraints, Evaluation, Likelihood, Observed, Predicted
from .linalg import Matrix, Vector, inverse, sandwich, total, transposed_product, transposed_times
from .path import Path
from .scales import CORRELATION, LEAST_SIGMA, MEMORY, SIGMA, Scale, Spacing
from .solved import SolvedPath

_HALF_MEMORY = math.log(math.log(2))  # a start in the middle of phi's range
_LONGEST_STEP = 1.0  # of a log sigma or of rho; the quadratic model holds no further
# A step leaves at least a tenth of the memory and a fifth of a slow decay, since both ends are plateaus.
_MOST_MEMORY_LOST, _LEAST_DECAY_LEFT, _SLOW_DECAY = 0.9, 0.2, 0.3
# A step of the noise leaves a share of its increase still to gain: about this many counts over their number.
_SLOW_COUNTS, _LEAST_LEFT = 20, 0.05


@final
@dataclasses.dataclass(frozen=True)
class ExactLikelihood(Likelihood):
    sigma_per_species: bool = False

    @property
    def sigma_names(self) -> tuple[str, ...]:
        return ("sigma_prey", "sigma_predator") if self.sigma_per_species else ("sigma",)

    @property
    def scales(self) -> dict[str, Scale]:
        return dict.fromkeys(self.sigma_names, SIGMA) | {"phi": MEMORY, "rho": CORRELATION}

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
        sigmas = xp.maximum(xp.broadcast_to(noise.sigma, (2,)), LEAST_SIGMA)
        sigmas = sigmas if self.sigma_per_species else [xp.sqrt(sigmas[0] * sigmas[1])]
        return dict(zip(self.sigma_names, sigmas, strict=True)) | {"phi": noise.phi, "rho": noise.rho}

    def fields_for(self, values: Mapping[str, Any]) -> dict[str, Any]:
        sigma = [values[name] for name in self.sigma_names] if self.sigma_per_species else values["sigma"]
        return {"noise": OUNoise(sigma, values["phi"], values["rho"])}

    def guess(self, spread: np.ndarray, spacing: Spacing) -> np.ndarray:
        sigmas = spread if self.sigma_per_species else spread.mean(axis=-1, keepdims=True)
        log_sigmas = np.log(np.maximum(sigmas, LEAST_SIGMA))
        return np.concatenate([log_sigmas, np.zeros_like(spread) + np.array([_HALF_MEMORY, 0])], axis=-1)

    def is_exact(self, psi: Any) -> Any:
        return array_library(psi).minimum(*_named(psi).log_sigma) < math.log(1.01 * LEAST_SIGMA)

    def reflect(self, estimate: np.ndarray, refits: np.ndarray, spacing: Spacing) -> np.ndarray:
        def stabilised(psi: np.ndarray) -> np.ndarray:
            """On scales where the error hardly depends on the value: the log of the innovations' standard
            deviation, and Fisher's z of both correlations."""
            noise = _named(psi)
            memory = MEMORY.working(noise.log_rate, spacing)
            log_innovations = np.array(noise.log_sigmas) + np.log1p(-(memory**2)) / 2
            return np.stack([*log_innovations, np.arctanh(memory), np.arctanh(noise.rho)], axis=-1)

        *log_innovations, memory_z, rho_z = np.moveaxis(2 * stabilised(estimate) - stabilised(refits), -1, 0)
        log_rate = MEMORY.coordinate_of_working(np.minimum(np.tanh(memory_z), 1 - 1e-15), spacing)
        log_rate = np.clip(log_rate, *MEMORY.bounds(spacing))
        log_sigmas = np.array(log_innovations) - np.log1p(-(MEMORY.working(log_rate, spacing) ** 2)) / 2
        return np.stack([*log_sigmas, log_rate, np.tanh(rho_z)], axis=-1)

    def error_law(self, grid: Grid, psi: np.ndarray) -> Errors:
        return error_law_at(grid, psi)

    def evaluate(
        self,
        path: Path,
        observed: Observed,
        constraints: Constraints,
        stepped: Vector,
        profiled: Vector,
        relaxation: Array,
    ) -> Evaluation:
        ties, limits = constraints.of(slice(len(stepped))).ties, constraints.of(slice(len(stepped), None))
        linear, improve = (
            path.linearise(stepped),
            functools.partial(_improve_noise, observed, limits, relaxation),
        )
        if linear.quadratic is None:
            assert linear.columns is not None
            slopes = observed.specialised(functools.partial(noise_sums, psi=profiled, path=linear.path))
            noise = improve(profiled, slopes)
            sums, log_determinant = observed.specialised(
                functools.partial(
                    gram, psi=noise.psi, path=linear.path, columns=linear.columns, size=1 + len(stepped)
                )
            )
            squares, score, information = sums[0, 0], sums[0, 1:], sums[1:, 1:]
        else:
            residuals = observed.logs[0] - linear.path[0], observed.logs[1] - linear.path[1]
            moments = even_sums.Moments.of(residuals, observed.grid.count)
            first = improve(profiled, even_sums.noise_sums(moments, profiled))
            # A step costs next to nothing here, and a second one often saves an iteration.
            noise = improve(first.psi, even_sums.noise_sums(moments, first.psi))._replace(llf=first.llf)
            squares, log_determinant, *_ = even_sums.noise_sums(moments, noise.psi)
            score, information = even_sums.normal_equations(observed, residuals, noise.psi, linear.quadratic)
        psi, llf, variance = _profile_scale(squares, log_determinant, noise.psi, observed, limits)
        score, information = score / variance[None], information / variance[None, None]
        if not path.is_constrained:
            basis = ties[..., None]
            basis = basis if linear.basis is None else transposed_product(linear.basis.swapaxes(0, 1), basis)
            score, information = transposed_times(basis, score), sandwich(basis, information)
        llf = jnp.where(jnp.isfinite(llf + total(score)), llf, -jnp.inf)
        left = noise.increase * jnp.clip(_SLOW_COUNTS / sum(observed.counts()), _LEAST_LEFT, 1)
        return Evaluation(stepped, psi, llf, score, information, noise.llf, left, noise.information)

    def log_density(self, path: SolvedPath, steps: int, point: Array, logs: Both) -> Array:
        theta, psi = jnp.split(point, [path.curve.size])
        errors, noise = jnp.nan_to_num(logs.T) - jnp.hstack(path.values(theta[:, None], steps)), _named(psi)
        # Unlike `error_law_at`, this keeps a slope on the bound of no memory.
        memory, sigma = (
            jnp.exp(-jnp.exp(noise.log_rate) * path.grid.gaps),
            jnp.exp(jnp.stack(noise.log_sigma)),
        )
        return log_density(errors, ~jnp.isnan(logs.T), memory, sigma, noise.rho)

    def draw(self, grid: Grid, psi: Array, path: Both, key: Array) -> Both:
        return self.from_innovations(grid, psi, path, jax.random.normal(key, path.T.shape).T)

    def from_innovations(self, grid: Grid, psi: Array, path: Both, innovations: Both) -> Both:
        return path + colour(innovations.T, *error_law_at(grid, psi)).T

    def innovations(self, grid: Grid, psi: Array, path: Both, logs: Both) -> Both:
        seen = ~jnp.isnan(logs)
        return jnp.where(seen, whiten((logs - path).T, seen.T, *error_law_at(grid, psi))[0].T, jnp.nan)

    def predict(self, one_step: bool, grid: Grid, psi: Array, path: Both, logs: Both) -> Predicted:
        memory, sigma, rho = error_law_at(grid, psi)
        condition = given_earlier if one_step else given_all
        law = condition((logs - path) / sigma[:, None], memory, rho).around(path, sigma)
        return Predicted((law.mean, law.variance), (path, jnp.zeros_like(path)))


def error_law_at(grid: Grid, psi: Any) -> Errors:
    xp, noise = array_library(grid, psi), _named(psi)
    gaps = grid.gaps.reshape((1,) * (psi.ndim - 1) + (-1,))
    memory = MEMORY.across(noise.log_rate[..., None], gaps, grid.spacing)
    return Errors(memory, xp.exp(xp.stack(noise.log_sigma, axis=-1)), noise.rho)


def _named(psi: Any) -> Noise:
    """For coordinates along the last axis."""
    return Noise.of(array_library(psi).moveaxis(psi, -1, 0))


def _profile_scale(
    squares: Array, log_determinant: Array, psi: Vector, observed: Observed, limits: Constraints
) -> tuple[Vector, Array, Array]:
    """Rescale the sigmas to their best common multiple, unless one is fixed.

    Returns the new psi, its log-likelihood, and the factor by which the variances have grown.
    """
    count, free = sum(observed.counts()), jnp.logical_and(*Noise.of(limits.free).log_sigma)
    least = 2 * (math.log(LEAST_SIGMA) - jnp.minimum(*Noise.of(psi).log_sigma))
    log_variance = jnp.where(free, jnp.maximum(jnp.log(squares / count), least), 0)
    variance = jnp.exp(log_variance)
    llf = -(count * (math.log(2 * math.pi) + log_variance) + log_determinant + squares / variance) / 2
    is_sigma = np.arange(len(psi)) < len(Noise.of(psi).log_sigmas)
    return jnp.where(is_sigma[:, None], psi + log_variance[None] / 2, psi), llf, variance


class _Improved(NamedTuple):
    psi: Vector
    llf: Array  # before the step
    increase: Array  # predicted for the step
    information: Matrix


def _improve_noise(
    observed: Observed, limits: Constraints, relaxation: Array, psi: Vector, sums: NoiseSums
) -> _Improved:
    """A Fisher scoring step, shortened by `relaxation` in the memory and by less in the rest.

    With uneven gaps the likelihood can have a cusp at no memory, where only a tiny step gains. Shortening the
    whole step so much would stall the sigmas and rho.
    """
    psi, llf, variance = _profile_scale(sums.squares, sums.log_determinant, psi, observed, limits)
    score = -(sums.determinant_slope + sums.squares_slope / variance[None]) / 2
    information = sums.variance_information + sums.mean_information / variance[None, None]
    whole = transposed_times(inverse(information, limits.movable(psi, score), jnp.zeros_like(psi)), score)
    is_rate = (places := np.arange(len(psi))) == Noise.of(places).log_rate
    step = jnp.where(is_rate[:, None], relaxation[None], jnp.cbrt(relaxation)[None]) * whole
    log_rate = _move_decay(Noise.of(psi).log_rate, Noise.of(step).log_rate, observed.grid.spacing.least_gap)
    straight = Noise.of(psi + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
    moved = jnp.stack([*straight.log_sigmas, log_rate, straight.rho])
    moved = jnp.where(
        limits.free[:, None], jnp.clip(moved, limits.lower[:, None], limits.upper[:, None]), psi
    )
    return _Improved(moved, llf, jnp.abs(total(score * step)) / 2, information)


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
