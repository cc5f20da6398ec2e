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

from ..drift import filter as gaussian
from ..drift.filter import LEAD, Gaps, System
from ..drift.moments import fixed_flow
from ..drift.rules import RULES, Rule, Update, log_count_rule, quantile_residual
from ..drift.sde import Legs, disturbed_path
from ..drift.smoother import SUMS, smoothed
from ..errors import InputError
from ..noise import ProcessNoise, colour, root
from ..observation import DetectionLimit, Poisson, observe
from ..process import Process
from ..specification import describe_departure
from ..tracing import array_library
from .curve import Curve, Grid
from .exact import ExactLikelihood
from .filter_sums import filter_sums
from .likelihood import Both, Constraints, Evaluation, Likelihood, Observed, Predicted
from .linalg import Vector, outer, sandwich, total, transposed_times
from .scales import BOUND_SLACK, CORRELATION, FORGETTING, LEAST_SIGMA, OMEGA, TAU, VARIANCE, Scale, Spacing
from .scoring import RIDGE
from .solved import SolvedPath

TAUS = ("tau_prey", "tau_predator")
# Starts. Counts that lie a distance 1 from a path get this variance for their errors, and this for the
# disturbances over a typical gap. Their memory over that gap is little, since drift takes its place.
_ERROR_SHARE, _DISTURBED_SHARE, _FIRST_MEMORY = 0.3, 0.3, 0.2
_MOST_CORRELATION = 0.95  # of a reflected phi or rho
_FUTURES = 2048  # the end of a 95% interval is then right to 0.06 standard deviations
_RESIDUAL_SEED = 2**31 - 1  # of the randomised residuals, which are the same in every call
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
    sigma_per_species: bool = False
    disturbed: bool = True
    observation: type | None = None
    own_error: bool = False  # omega is a parameter
    known_errors: bool = False
    curve: Any = None  # see `on`

    profiled: ClassVar = 0
    reads: ClassVar = slice(None)
    learns_curvature: ClassVar = True
    lanes: ClassVar = 64

    def on(self, curve: Curve) -> Self:
        return dataclasses.replace(self, curve=curve)

    @property
    def departure(self) -> str | None:
        cause = describe_departure(self.disturbed, self.observation, self.own_error or self.known_errors)
        return cause or "noise that several series share"  # the one other use of the filter

    @property
    def random_path(self) -> bool:
        return self.disturbed

    @property
    def futures(self) -> int:
        return _FUTURES * self.disturbed

    @property
    def simpler(self) -> ExactLikelihood:
        return ExactLikelihood(self.sigma_per_species)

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
    def _sigmas(self) -> tuple[str, ...]:
        return self.simpler.sigma_names

    @property
    def _sizes(self) -> list[str]:
        return [name for name, scale in self.scales.items() if scale.is_spread]

    @property
    def _scatters_anyway(self) -> bool:
        """Whether the counts scatter even when all the `_sizes` are 0."""
        return self.observation is Poisson or self.known_errors

    @property
    def scales(self) -> dict[str, Scale]:
        errors = dict.fromkeys(self._sigmas, VARIANCE) | {"phi": FORGETTING, "rho": CORRELATION}
        return (
            errors | ({"omega": OMEGA} if self.own_error else {}) | dict.fromkeys(TAUS * self.disturbed, TAU)
        )

    def _named(self, point: Any) -> dict[str, Any]:
        """The coordinates of psi, from the last axis of a point or of psi itself."""
        return {name: point[..., index] for index, name in enumerate(self.scales, -len(self.scales))}

    def _psi(self, named: Mapping[str, Any]) -> np.ndarray:
        return np.stack(np.broadcast_arrays(*(named[name] for name in self.scales)), axis=-1)

    def values_of(self, process: Process) -> dict[str, Any]:
        noise, xp = process.noise, array_library(process.noise, process.process_noise)
        sigmas = xp.broadcast_to(noise.sigma, (2,))
        sigmas = sigmas if self.sigma_per_species else [sigmas.mean()]
        taus = xp.broadcast_to(0.0 if process.process_noise is None else process.process_noise.tau, (2,))
        values = dict(zip((*self._sigmas, *TAUS), (*sigmas, *taus), strict=True))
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
            "process_noise": ProcessNoise([values[name] for name in TAUS]) if self.disturbed else None,
        }

    def guess(self, spread: np.ndarray, spacing: Spacing) -> np.ndarray:
        prey, predator = np.moveaxis(VARIANCE.coordinate(spread, spacing), -1, 0)
        mean = (prey + predator) / 2
        errors = {"sigma": mean, "sigma_prey": prey, "sigma_predator": predator, "omega": mean}
        return self._psi(
            {name: _ERROR_SHARE * variance for name, variance in errors.items()}
            | {"phi": FORGETTING.coordinate_of_working(_FIRST_MEMORY, spacing), "rho": 0.0}
            | {"tau_prey": _DISTURBED_SHARE * prey, "tau_predator": _DISTURBED_SHARE * predator}
        )

    def second_start(self, psi: np.ndarray, spacing: Spacing) -> np.ndarray | None:
        """No process noise is often a peak, and sometimes a lower one. So hand it some of the errors too."""
        if not self.disturbed:
            return None
        named = self._named(psi)
        sigmas = np.stack([named[self._sigmas[0]], named[self._sigmas[-1]]], axis=-1)
        undisturbed = np.maximum(*(named[name] for name in TAUS)) <= BOUND_SLACK
        return np.where(undisturbed[..., None], self.guess(VARIANCE.value(sigmas, spacing), spacing), np.nan)

    def is_exact(self, psi: Any) -> Any:
        named = self._named(psi)
        return (sum(named[name] for name in self._sizes) <= 4 * BOUND_SLACK) & (not self._scatters_anyway)

    def reflect(self, estimate: np.ndarray, refits: np.ndarray, spacing: Spacing) -> np.ndarray:
        """Variances may be 0, so only their sum is reflected in logs. Its parts are reflected as they are,
        and folded back at 0, so that an estimate of 0 does not pass for certain."""
        sizes = self._sizes

        def fresh(named: dict[str, Any]) -> np.ndarray:
            """The variance that a typical gap adds to both species."""
            errors = named[self._sigmas[0]] + named[self._sigmas[-1]]
            memory = FORGETTING.working(named["phi"], spacing)
            return (
                errors * (1 - memory**2)
                + sum(named[name] for name in sizes if name not in self._sigmas)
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

    def _setting(self, grid: Grid, point: Array) -> tuple[System, Gaps]:
        curve, named, spacing = self.curve, self._named(point), grid.spacing
        theta = point[: curve.size]
        after = [theta[curve.model_part] + theta[curve.change_part]] if curve.changes else []
        prey, predator = (VARIANCE.working(named[self._sigmas[k]], spacing) + LEAST_SIGMA**2 for k in (0, -1))
        cross = named["rho"] * (jnp.sqrt(prey * predator) if self.sigma_per_species else prey)
        system = System(
            [curve.coordinates.model(values) for values in (theta, *after)],
            theta[curve.initial_part],
            theta[curve.initial_part],
            jnp.stack([TAU.working(named[name], spacing) / spacing.gap for name in TAUS])
            if self.disturbed
            else None,
            jnp.array([[prey, cross], [cross, predator]]),
            OMEGA.working(named["omega"], spacing) + LEAST_SIGMA**2
            if self.own_error
            else jnp.zeros_like(prey),
        )
        gaps, clocks = grid.gaps[1:], curve.durations(theta[:, None], grid).reshape(grid.elapsed.shape)
        memory = FORGETTING.sloped(named["phi"], gaps, spacing)
        lead = spacing.gap * curve.first_pace(theta, grid) * self.disturbed
        starts = jax.tree.map(lambda times: times[1:], grid.starts)
        between = Gaps(list(clocks[:, 1:]), spacing.gap * gaps, memory, jnp.zeros_like(gaps), starts)
        return system, Gaps.after_lead(between, lead, lead, spacing.gap, grid.origin)

    def _steps(self, grid: Grid, point: Array, logs: Both, rule: Rule | None = None) -> gaussian.Step:
        return gaussian.run(rule or self.rule, *self._setting(grid, point), logs, grid.assay, grid.count)

    def evaluate(
        self,
        path: Any,
        observed: Observed,
        constraints: Constraints,
        stepped: Vector,
        profiled: Vector,
        relaxation: Array,
    ) -> Evaluation:
        # At sigma = 0, phi and rho cease to matter. They go back to 0, since the way there tends to leave
        # them where errors would explain nothing, which would hold sigma at 0. A ridge then lets them rest.
        names = np.array([*self.curve.names, *self.scales])
        idle, named = np.isin(names, ("phi", "rho")), self._named(stepped.T)
        errors = named[self._sigmas[0]] + named[self._sigmas[-1]]
        resting = (idle & constraints.free)[:, None] & (errors <= BOUND_SLACK)[None]
        stepped = jnp.where(resting, jnp.where(names == "phi", constraints.upper, 0)[:, None], stepped)
        llf, score, information = filter_sums(self._setting, self.rule, path, observed, stepped)
        ridge = np.diag(RIDGE * idle)[..., None]
        ties = constraints.ties[..., None]
        score, information = (
            transposed_times(ties, score),
            sandwich(ties, information + ridge.astype(llf.dtype)),
        )
        llf = jnp.where(jnp.isfinite(llf + total(score)), llf, -jnp.inf)
        return Evaluation(
            stepped, profiled, llf, score, information, llf, jnp.zeros_like(llf), outer(profiled, profiled)
        )

    def log_density(self, path: SolvedPath, steps: int, point: Array, logs: Both) -> Array:
        flow = fixed_flow([steps] * len(path.grid.elapsed))
        setting = self._setting(path.grid, point)
        return gaussian.run(self.rule, *setting, logs, path.grid.assay, flow=flow).updated.llf[-1]

    def innovations(self, grid: Grid, point: Array, path: Both, logs: Both) -> Both:
        mean, variance, _, update = self._steps(grid, point, logs).readings
        draws = jax.random.uniform(jax.random.key(_RESIDUAL_SEED), mean.shape, mean.dtype)
        return quantile_residual(self.rule, logs.T, mean, variance, update, draws).T

    def predict(self, one_step: bool, grid: Grid, point: Array, path: Both, logs: Both) -> Predicted:
        """Where a count has an error of its own, what is predicted at its time is another count."""
        steps, own = self._steps(grid, point, logs), self._own_variance(grid, point)
        mean, covariance = steps.predicted.flat() if one_step else smoothed(steps)
        centre, variance = _marginals(SUMS, mean, covariance)
        seen = jnp.isfinite(logs) & (own == 0) & (not one_step and self.observation is not Poisson)
        last = jax.tree.map(lambda rows: rows[_last_count(logs)], steps.updated)
        return Predicted(
            (jnp.where(seen, logs, centre), jnp.where(seen, 0, variance + own)),
            _marginals(np.eye(2, 4), mean, covariance),
            last.flat(),
        )

    def _own_variance(self, grid: Grid, point: Array) -> Both:
        return grid.assay.variance + self._setting(grid, point)[0].own_error

    def future(self, grid: Grid, point: Array, state: Any, last: Array, key: Array, sign: Array) -> Predicted:
        """The abundances are drawn, and given their start the errors stay normal."""
        (system, gaps), (mean, covariance) = self._setting(grid, point), state
        for species, white in enumerate(sign * jax.random.normal(key, (2,), mean.dtype)):
            lever = covariance[species] / jnp.sqrt(jnp.maximum(covariance[species, species], LEAST_SIGMA**2))
            mean, covariance = mean + lever * white, covariance - jnp.outer(lever, lever)
        ahead = jax.tree.map(lambda rows: jnp.roll(rows[LEAD:], -last - 1), gaps)
        logs = _wander(system, mean[:2], sign, ahead, key, grid.count - last - 1)
        remaining, stationary = jnp.cumprod(ahead.memory)[None], jnp.diag(system.errors)[:, None]
        variance = stationary + remaining**2 * (jnp.diag(covariance)[2:, None] - stationary)
        own = jnp.roll(self._own_variance(grid, point), -last - 1, axis=1)
        laws = (
            (logs + remaining * mean[2:, None], jnp.maximum(variance, 0) + own),
            (logs, jnp.zeros_like(logs)),
        )
        return Predicted(*jax.tree.map(lambda rows: jnp.roll(rows, last + 1, axis=1), laws))

    def draw(self, grid: Grid, point: Array, path: Both, key: Array) -> Both:
        system, gaps = self._setting(grid, point)
        # As in `Process.simulate`, the abundances are known at the first time: the lead is left out.
        gaps = jax.tree.map(lambda rows: rows[LEAD:].at[0].set(0), gaps)._replace(starts=grid.starts)
        logs = _wander(system, system.first, 1, gaps, key, grid.count) if self.disturbed else path
        sigma, white = jnp.sqrt(jnp.diag(system.errors)), jax.random.normal(key, logs.T.shape)
        logs = logs + colour(white, gaps.memory, sigma, self._named(point)["rho"]).T
        return jnp.log(observe(self.observation, logs, grid.assay, system.own_error, key))

    def from_innovations(self, grid: Grid, point: Array, path: Both, innovations: Both) -> Both:
        """The filter makes up each count as it comes to it."""

        if self.observation is not None:
            raise InputError(
                "With an observation model, innovations cannot be resampled. Use the parametric bootstrap."
            )

        def rule(white: Array, log_limit: Array, mean: Array, variance: Array) -> Update:
            return log_count_rule(mean + white * root(variance), log_limit, mean, variance)

        readings = self._steps(grid, point, innovations, rule).readings
        return (readings.mean + readings.variance * readings.update.pull).T


def _last_count(logs: Both) -> Array:
    return jnp.max(jnp.where((logs == logs).any(axis=0), jnp.arange(logs.shape[1]), 0))


def _marginals(weights: np.ndarray, mean: Array, covariance: Array) -> tuple[Both, Both]:
    rows = jnp.asarray(weights, mean.dtype)
    return rows @ mean.T, jnp.maximum(jnp.einsum("si,nij,sj->sn", rows, covariance, rows), 0)


def _wander(system: System, start: Array, sign: Any, gaps: Gaps, key: Array, count: Array) -> Both:
    """No analysis draws from a change of rates, so there is one regime."""
    (clock,), tau = gaps.clocks, sign * root(system.disturbance)
    legs = Legs(clock, gaps.length, jnp.zeros(len(clock), bool), gaps.starts[0])
    return disturbed_path(system.regimes, start, tau, legs, key, count).T
