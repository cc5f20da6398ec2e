"""The method for the extrema of one series, as a pure JAX function: the tests, and each model's isoclines.

With log errors of variance s in both species, E[count^k] = abundance^k exp(k^2 s/2). The factors in s in the
estimates undo that; they do not undo the bias that a noisy regressor gives least squares.
"""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .extrema import Extrema
from .statistics import Regression, regress, size, t_pvalue, variance, welch, wilcoxon_pvalue

CHOICES = ("holling", "none", "hanski", "undecided")
# By status code; 0 is success.
FAILURES = (
    "",
    "too few predator extrema",
    "too few prey extrema",
    "too few extrema before settled_at",
    "no scatter among the extrema",
)

# Ordered, because JAX sorts the keys of a plain dictionary and these become columns.
Columns = OrderedDict[str, Array]

# The tilt is half the log ratio of the Arditi denominator at the highest and the lowest prey extremum.
_STEEPEST_TILT = 6.0
# Each zoom lays the grid over the two cells around the best point, an eighth of the span.
_GRID, _ZOOMS = np.linspace(-1, 1, 17), 9


class Verdict(NamedTuple):
    """The rest has no meaning unless `status` is 0."""

    status: Array
    statistics: Columns
    choice: Array  # an index into CHOICES
    estimates: OrderedDict[str, Columns]


def analyse(found: Extrema, alpha: Array) -> Verdict:
    """Variance, tests, step-wise choice and estimates, from two sets of extrema that `gather` made.

    The first set, on the cycle, gives the variance and the predator's tests; the second gives the
    estimates. They may be the same.
    """
    (at_prey, at_predator), (early_prey, early_predator) = (
        [Extrema(*(field[part, species] for field in found)) for species in range(2)] for part in range(2)
    )

    turning = jnp.log(jnp.stack([at_prey.prey, at_predator.predator])).repeat(2, axis=0)
    groups = jnp.stack([at_prey.maxima, at_prey.minima, at_predator.maxima, at_predator.minima])
    sizes, variances = jax.vmap(size)(groups), jax.vmap(variance)(turning, groups)

    log_prey, log_predator = jnp.log(at_predator.prey), jnp.log(at_predator.predator)
    line = regress(log_prey, [jnp.ones_like(log_prey), log_predator], at_predator.used)
    parabola = regress(early_prey.predator, [early_prey.prey**power for power in range(3)], early_prey.used)
    (intercept, slope), (intercept_se, slope_se) = line.coefficients, line.errors
    tests = [
        (slope / slope_se, line.freedom),
        ((slope - 1) / slope_se, line.freedom),
        (parabola.coefficients[2] / parabola.errors[2], parabola.freedom),
        welch(log_prey, groups[2:]),
    ]
    p_slope_0, p_slope_1, p_curvature, p_t = t_pvalue(*map(jnp.stack, zip(*tests, strict=True)))

    faults = [
        sizes[2:].min() < 2,
        sizes[:2].min() < 2,
        (parabola.freedom < 1) | ~early_predator.used.any(),
        ~(line.residual_sd > 1e-10),
    ]
    return Verdict(
        status=jnp.select(faults, [1, 2, 3, 4], default=0),
        statistics=OrderedDict(
            variance=variances.mean(),
            pooled_variance=jnp.average(variances, weights=sizes - 1),
            intercept=intercept,
            intercept_se=intercept_se,
            slope=slope,
            slope_se=slope_se,
            p_slope_0=p_slope_0,
            p_t=p_t,
            p_wilcoxon=wilcoxon_pvalue(log_prey, at_predator.maxima, at_predator.minima),
            p_slope_1=p_slope_1,
            p_curvature=p_curvature,
        ),
        choice=jnp.select([p_slope_0 >= alpha, p_slope_1 < alpha, p_curvature < alpha], [0, 1, 2], default=3),
        estimates=_estimate_models(early_prey, early_predator, parabola, variances.mean()),
    )


def _estimate_models(
    at_prey: Extrema, at_predator: Extrema, parabola: Regression, variance: Array
) -> OrderedDict[str, Columns]:
    """By model: the isoclines' coefficients, then the ratios, which are NaN unless `admissible`."""
    log_prey = jnp.mean(jnp.log(at_predator.prey), where=at_predator.used)
    log_ratio = jnp.mean(jnp.log(at_predator.prey / at_predator.predator), where=at_predator.used)
    log_predator = jnp.mean(jnp.log(at_prey.predator), where=at_prey.used)

    constant, linear, quadratic = parabola.coefficients
    curve = {"constant": constant, "linear": linear, "quadratic": quadratic}
    root = jnp.sqrt(linear**2 - 4 * constant * quadratic * jnp.exp(variance))
    shrink = jnp.exp(-1.5 * variance)
    half_saturation = (linear - root) / (2 * quadratic) * shrink
    logistic = {
        "capacity": -(linear + root) / (2 * quadratic) * shrink,
        "half_saturation": half_saturation,
        "growth/attack": (linear + root) / 2,
    }
    models = OrderedDict[str, Columns]()
    models["lotka-volterra"] = _columns(
        {"constant": log_predator, "intercept": log_prey},
        {"growth/attack": jnp.exp(log_predator), "gain/death": jnp.exp(-log_prey)},
    )
    holling = logistic | {"gain/death": 1 + half_saturation / jnp.exp(log_prey)}
    models["holling"] = _columns(curve | {"intercept": log_prey}, holling)
    hanski = logistic | {"prey_per_predator": jnp.exp(log_ratio)}
    models["hanski"] = _columns(curve | {"intercept": log_ratio}, hanski)
    models["arditi"] = _arditi(at_prey, log_ratio, variance, jnp.isfinite(quadratic))
    return models


def _columns(coefficients: dict[str, Array], ratios: dict[str, Array]) -> Columns:
    values = jnp.stack(list(ratios.values()))
    admissible = jnp.all(jnp.isfinite(values) & (values > 0))
    valid = {name: jnp.where(admissible, value, jnp.nan) for name, value in ratios.items()}
    return OrderedDict(coefficients | valid | {"admissible": admissible})


def _arditi(at_prey: Extrema, log_ratio: Array, variance: Array, identified: Array) -> Columns:
    linear, quadratic, denominator = jnp.where(identified, _fit_rational(at_prey), jnp.nan)
    interference = -denominator / quadratic * jnp.exp(-variance)
    return _columns(
        {"linear": linear, "quadratic": quadratic, "denominator": denominator, "intercept": log_ratio},
        {
            "capacity": -linear / quadratic * jnp.exp(-1.5 * variance),
            "interference": interference,
            "growth/attack": 1 / (interference + 1 / linear),
            "gain/death": 1 + interference / jnp.exp(log_ratio),
        },
    )


def _fit_rational(at_prey: Extrema) -> Array:
    """Least squares for predator = (linear prey + quadratic prey^2)/(1 + denominator prey).

    Given the denominator the rest is linear, so the search is over one number, its tilt, which covers
    exactly the curves with no pole among the data. NaN if the best curve pushes its pole into them.
    """
    prey, predator, used = at_prey.prey, jnp.where(at_prey.used, at_prey.predator, 0), at_prey.used
    low, high = jnp.min(prey, where=used, initial=jnp.inf), jnp.max(prey, where=used, initial=0)

    def divisor(tilt: Array, at: Array | float) -> Array:
        return (high - at) * jnp.exp(-tilt) + (at - low) * jnp.exp(tilt)

    def solve(tilt: Array) -> tuple[Array, Array, Array]:
        first = jnp.where(used, prey / divisor(tilt, prey), 0)
        centre = (first * prey) @ first / (first @ first)
        second = first * (prey - centre)  # orthogonal to the first
        level, quadratic = first @ predator / (first @ first), second @ predator / (second @ second)
        misfit = jnp.sum((predator - level * first - quadratic * second) ** 2)
        return misfit, level - quadratic * centre, quadratic

    def zoom(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        best, reach = carry
        tilts = best[0] + reach * _GRID
        misfits, linear, quadratic = jax.vmap(solve)(tilts)
        return jnp.stack([tilts, linear, quadratic])[:, jnp.argmin(misfits)], reach * (_GRID[1] - _GRID[0])

    (tilt, linear, quadratic), _ = jax.lax.fori_loop(0, _ZOOMS, zoom, (jnp.zeros(3), _STEEPEST_TILT))
    coefficients = jnp.stack([linear, quadratic, 2 * jnp.sinh(tilt)]) / divisor(tilt, 0.0)
    return jnp.where(jnp.abs(tilt) < _STEEPEST_TILT, coefficients, jnp.nan)
