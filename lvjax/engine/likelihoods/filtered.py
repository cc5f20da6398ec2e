"""The likelihood by the Gaussian filter: for process noise, zeros, and counts with errors of their own.

The noise moves the predictions as the rates do, so nothing is profiled: all coordinates are stepped together.
"""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...dynamics.stepping import State
from ...process.noise import ProcessNoise, colour
from ...process.observation import RULES, Assay, DetectionLimit, Poisson, observe
from ...process.process import Process
from ...process.sde import Legs, disturbed_path
from ...process.specification import describe_departure
from ...runtime.errors import InputError
from ...runtime.tracing import array_library
from ...statespace.filter import Belief, Gap, Lead, Noise
from ...statespace.linalg import Vector, diagonal, equicorrelation, plus_diagonal, root
from ...statespace.rules import Rule
from ..grid import Grid, Row
from ..parameters.cultures import Parameters
from ..parameters.curve import Curve
from ..parameters.scales import (
    BOUND_SLACK,
    FORGETTING,
    LEAST_SIGMA,
    OMEGA,
    TAU,
    VARIANCE,
    Correlation,
    Scale,
    Spacing,
)
from ..paths.path import Fineness, Logs
from .exact import ExactLikelihood
from .filter_score import filter_score
from .likelihood import RIDGE, Evaluation, Likelihood, Predicted

TAUS = ("tau_prey", "tau_predator")
# Starts. Counts that lie a distance 1 from a path get this variance for their errors, and this for the
# disturbances over a typical gap. Their memory over that gap is little, since drift takes its place.
_ERROR_SHARE, _DISTURBED_SHARE, _FIRST_MEMORY = 0.3, 0.3, 0.2
_MOST_CORRELATION = 0.95  # of a reflected phi or rho
_COUNTS: dict[type | None, str] = {
    None: "log count = {}",
    DetectionLimit: "log density = {}\na density below its detection limit is counted as 0",
    Poisson: "count is Poisson, and its log mean = {}",
}


def with_both_taus(values: Mapping[str, Any], own_names: Collection[str]) -> dict[str, Any]:
    """The name "tau" stands for both species', unless it is the name of a parameter of the model."""
    if "tau" not in values or "tau" in own_names:
        return dict(values)
    if values.keys() & TAUS:
        raise InputError("Give either tau or tau_prey and tau_predator, not both.")
    return {name: values[name] for name in values if name != "tau"} | dict.fromkeys(TAUS, values["tau"])


@final
@dataclasses.dataclass(frozen=True)
class FilterLikelihood(Likelihood):
    disturbed: bool = True
    observation: type | None = None
    own_error: bool = False  # omega is a parameter
    known_errors: bool = False
    curve: Any = None  # with process noise, the filter solves the equations itself

    profiled: ClassVar = 0
    learns_curvature: ClassVar = True

    def on(self, curve: Curve) -> Self:
        return dataclasses.replace(self, species=curve.species, curve=curve if self.disturbed else None)

    @property
    def departure(self) -> str | None:
        cause = describe_departure(self.disturbed, self.observation, self.own_error or self.known_errors)
        return cause or "noise that several series share"  # the one other use of the filter

    @property
    def random_path(self) -> bool:
        return self.disturbed

    @property
    def solver(self) -> Any:
        return self.curve and self.curve.solver

    @property
    def simpler(self) -> ExactLikelihood:
        return ExactLikelihood(self.sigma_per_species, species=self.species)

    @property
    def equation(self) -> str:
        terms = [
            f"log {'abundance' if self.disturbed else 'path'}",
            "noise (sd sigma; correlation phi over one time unit, rho between species)",
            *["the count's known error"] * self.known_errors,
            *["the count's own error (sd omega)"] * self.own_error,
        ]
        drift = "log abundance is disturbed at random (sd tau over one time unit)\n" * self.disturbed
        return drift + _COUNTS[self.observation].format(" + ".join(terms))

    @property
    def rule(self) -> Rule:
        return RULES[self.observation]

    @property
    def tau_names(self) -> tuple[str, ...]:
        return tuple(f"tau_{name}" for name in self.species)

    @property
    def _sizes(self) -> list[str]:
        return [name for name, scale in self.scales.items() if scale.is_spread]

    @property
    def _scatters_anyway(self) -> bool:
        """Whether the counts scatter even when all the `_sizes` are 0."""
        return self.observation is Poisson or self.known_errors

    @property
    def scales(self) -> dict[str, Scale]:
        errors = dict.fromkeys(self.sigma_names, VARIANCE) | {
            "phi": FORGETTING,
            "rho": Correlation(len(self.species)),
        }
        return (
            errors
            | ({"omega": OMEGA} if self.own_error else {})
            | dict.fromkeys(self.tau_names * self.disturbed, TAU)
        )

    def _named(self, point: Any) -> dict[str, Any]:
        """The coordinates of psi, from the last axis of a point or of psi itself."""
        return {name: point[..., index] for index, name in enumerate(self.scales, -len(self.scales))}

    def _error_sizes(self, named: Mapping[str, Any]) -> Any:
        """The coordinate of each species' sigma, along a last axis."""
        names = self.sigma_names * (len(self.species) // len(self.sigma_names))
        return array_library(named).stack([named[name] for name in names], axis=-1)

    def _psi(self, named: Mapping[str, Any]) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(named[name] for name in self.scales)), axis=-1)

    def values_of(self, process: Process) -> dict[str, Any]:
        noise, xp = process.noise, array_library(process.noise, process.process_noise)
        sigmas = xp.broadcast_to(noise.sigma, (len(self.species),))
        sigmas = sigmas if self.sigma_per_species else [sigmas.mean()]
        taus = xp.broadcast_to(
            0.0 if process.process_noise is None else process.process_noise.tau, (len(self.species),)
        )
        values = dict(zip((*self.sigma_names, *self.tau_names), (*sigmas, *taus), strict=True))
        # With no omega of its own, a start takes half of sigma: at 0, repeated counts would be impossible.
        values |= {
            "phi": noise.phi,
            "rho": noise.rho,
            "omega": sigmas[0] / 2 if noise.omega is None else noise.omega,
        }
        return {name: values[name] for name in self.scales}

    def fields_for(self, values: Mapping[str, Any]) -> dict[str, Any]:
        noise = self.simpler.fields_for(values)["noise"]
        return {
            "noise": dataclasses.replace(noise, omega=values["omega"]) if self.own_error else noise,
            "process_noise": ProcessNoise([values[name] for name in self.tau_names])
            if self.disturbed
            else None,
        }

    def guess(self, spread: np.ndarray, spacing: Spacing) -> np.ndarray:
        each = np.moveaxis(VARIANCE.coordinate(spread, spacing), -1, 0)
        errors = dict(zip(self.sigma_names, each, strict=False)) | dict.fromkeys(
            ("sigma", "omega"), each.mean(0)
        )
        return self._psi(
            {name: _ERROR_SHARE * variance for name, variance in errors.items()}
            | {"phi": FORGETTING.coordinate_of_working(_FIRST_MEMORY, spacing), "rho": 0.0}
            | dict(zip(self.tau_names, _DISTURBED_SHARE * each, strict=True))
        )

    def second_start(self, psi: np.ndarray, spacing: Spacing) -> np.ndarray | None:
        """No process noise is often a peak, and sometimes a lower one. So hand it some of the errors too."""
        if not self.disturbed:
            return None
        named = self._named(psi)
        undisturbed = np.max([named[name] for name in self.tau_names], axis=0) <= BOUND_SLACK
        sigmas = self._error_sizes(named)
        return np.where(undisturbed[..., None], self.guess(VARIANCE.value(sigmas, spacing), spacing), np.nan)

    def is_exact(self, psi: Any) -> Any:
        named = self._named(psi)
        return (sum(named[name] for name in self._sizes) <= 4 * BOUND_SLACK) & (not self._scatters_anyway)

    def reflect(self, estimate: np.ndarray, refits: np.ndarray, spacing: Spacing) -> np.ndarray:
        """Variances may be 0, so only their sum is reflected in logs. Its parts are reflected as they are,
        and folded back at 0, so that an estimate of 0 does not pass for certain."""
        sizes = self._sizes

        def fresh(named: dict[str, Any]) -> np.ndarray:
            """The variance that a typical gap adds to all species."""
            errors = self._error_sizes(named).sum(axis=-1)
            memory = FORGETTING.working(named["phi"], spacing)
            return (
                errors * (1 - memory**2)
                + sum(named[name] for name in sizes if name not in self.sigma_names)
                + BOUND_SLACK
            )

        ours, theirs, per_gap = self._named(estimate), self._named(refits), spacing._replace(gap=1.0)
        named = {name: np.abs(2 * ours[name] - theirs[name]) for name in sizes}
        for name, least in (("phi", 0), ("rho", -_MOST_CORRELATION)):
            scale = self.scales[name]
            own, other = (scale.value(psi[name], per_gap) for psi in (ours, theirs))
            reflected = np.clip(2 * own - other, least, _MOST_CORRELATION)
            named[name] = scale.coordinate(reflected, per_gap)
        growth = 1 if self._scatters_anyway else fresh(ours) ** 2 / fresh(theirs) / fresh(named)
        return self._psi(named | {name: growth * named[name] for name in sizes})

    # The filter, at a point.

    def noise(self, grid: Grid, point: Vector) -> Noise:
        named, spacing = self._named(point), grid.spacing
        variances = VARIANCE.working(self._error_sizes(named), spacing) + LEAST_SIGMA**2
        products = (
            jnp.outer(jnp.sqrt(variances), jnp.sqrt(variances)) if self.sigma_per_species else variances[0]
        )
        taus = [TAU.working(named[name], spacing) / spacing.gap for name in self.tau_names * self.disturbed]
        return Noise(
            products * equicorrelation(named["rho"], len(self.species)),
            OMEGA.working(named["omega"], spacing) + LEAST_SIGMA**2 if self.own_error else 0.0,
            jnp.stack(taus) if taus else None,
        )

    def gap(self, grid: Grid, point: Vector, row: Row) -> Gap:
        length = jnp.where(row.is_first, 0, row.gap)
        memory = jnp.where(
            row.is_first, 0, FORGETTING.sloped(self._named(point)["phi"], length, grid.spacing)
        )
        if not self.disturbed:
            return Gap(memory)
        return Gap(memory, grid.spacing.gap * length, self.curve.clocks(point, grid, row), grid.starts(row))

    def lead(self, grid: Grid, point: Vector) -> Lead:
        """One typical gap."""
        clock = grid.spacing.gap * self.curve.first_pace(point, grid)
        return Lead(clock, clock, grid.spacing.gap, grid.origin)

    def drift(self, grid: Grid, point: Vector) -> Any:
        if not self.disturbed:
            return None
        return self.curve.regimes(point), point[self.curve.initial_part], self.lead(grid, point)

    def evaluate(
        self,
        path: Any,
        grid: Grid,
        parameters: Parameters,
        fineness: Fineness,
        stepped: Vector,
        profiled: Vector,
        relaxation: Array,
    ) -> Evaluation:
        # At sigma = 0, phi and rho cease to matter. They go back to 0, since the way there tends to leave
        # them where errors would explain nothing, which would hold sigma at 0. A ridge then lets them rest.
        names = np.array([*path.curve.names, *self.scales])
        idle, no_errors = (
            np.isin(names, ("phi", "rho")),
            self._error_sizes(self._named(stepped)).sum() <= BOUND_SLACK,
        )
        point = jnp.where(
            idle & parameters.free & no_errors, jnp.where(names == "phi", parameters.upper, 0), stepped
        )
        llf, score, information, counts = filter_score(self, path, grid, fineness, point)
        information, none = plus_diagonal(information, (RIDGE * idle).astype(llf.dtype)), jnp.zeros_like(llf)
        return Evaluation(
            point, profiled, llf, score, information, counts, llf, none, jnp.outer(profiled, profiled)
        )

    def draw(self, grid: Grid, point: Vector, key: Array) -> Logs:
        """As in `Process.simulate`, the abundances are known at the first time: the lead is left out."""
        noise, (_, logs, *assay) = self.noise(grid, point), grid.rows.counts
        gaps = jax.vmap(lambda row: self.gap(grid, point, row))(grid.rows)
        if self.disturbed:
            logs = self._wander(
                point,
                point[self.curve.initial_part],
                root(noise.disturbance),
                gaps,
                key,
                grid.rows.used.sum(),
            )
        law = gaps.memory, jnp.sqrt(diagonal(noise.errors)), self._named(point)["rho"]
        logs += colour(jax.random.normal(key, logs.shape), *law)
        return jnp.log(
            observe(self.observation, logs.T, Assay(*(x.T for x in assay)), noise.own_error, key)
        ).T

    def from_innovations(self, grid: Grid, point: Vector) -> Logs:
        if self.observation is not None:
            raise InputError(
                "With an observation model, innovations cannot be resampled. Use the parametric bootstrap."
            )
        return super().from_innovations(grid, point)

    def future(
        self, grid: Grid, point: Vector, state: Belief, last: Array, key: Array, sign: Array
    ) -> Predicted:
        """With process noise, one course of the abundances after time number `last`. Given their start, the
        errors stay normal. The other sign gives the mirror image."""
        noise, (mean, covariance), size = self.noise(grid, point), state, len(self.species)
        for k, white in enumerate(sign * jax.random.normal(key, (size,), mean.dtype)):
            lever = covariance[k] / jnp.sqrt(jnp.maximum(covariance[k, k], LEAST_SIGMA**2))
            mean, covariance = mean + lever * white, covariance - jnp.outer(lever, lever)
        rows = jax.tree.map(lambda field: jnp.roll(field, -last - 1, axis=0), grid.rows)
        ahead, tau = jax.vmap(lambda row: self.gap(grid, point, row))(rows), sign * root(noise.disturbance)
        logs = self._wander(point, mean[:size], tau, ahead, key, rows.used.sum() - last - 1)
        remaining, stationary = jnp.cumprod(ahead.memory)[:, None], diagonal(noise.errors)[None]
        variance = stationary + remaining**2 * (diagonal(covariance)[None, size:] - stationary)
        variance = jnp.maximum(variance, 0) + rows.counts.variance + noise.own_error
        laws = (logs + remaining * mean[None, size:], variance), (logs, jnp.zeros_like(logs))
        return Predicted(*jax.tree.map(lambda field: jnp.roll(field, last + 1, axis=0), laws))

    def _wander(self, point: Vector, start: State, tau: State, gaps: Gap, key: Array, count: Array) -> Logs:
        """No analysis draws from a change of rates, so there is one regime."""
        clock, begin = jax.tree.map(lambda field: field[:, 0], (gaps.clocks, gaps.starts))
        legs = Legs(clock, gaps.length, jnp.zeros(len(clock), bool), begin)
        return disturbed_path(self.curve.regimes(point), start, tau, legs, key, count, solver=self.solver)
