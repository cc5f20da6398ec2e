"""The method for the extrema of one series, as a pure JAX function."""

from collections import OrderedDict
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .estimates import Columns, estimate_models
from .extrema import Extrema
from .statistics import regress, size, t_pvalue, variance, welch, wilcoxon_pvalue

CHOICES = ("holling", "none", "hanski", "undecided")
# By status code; 0 is success.
FAILURES = (
    "",
    "too few predator extrema",
    "too few prey extrema",
    "too few extrema before settled_at",
    "no scatter among the extrema",
)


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
        estimates=estimate_models(early_prey, early_predator, parabola, variances.mean()),
    )
