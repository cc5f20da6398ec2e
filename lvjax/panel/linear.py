"""Both tests and their bootstraps, for the linear and the two-regime threshold model."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..errors import check_choice, warn
from .pooling import make_pool, weighted_coefficients
from .regression import Groups
from .resampling import Kernel, Outcome, Status, draw_errors, variance_statistic
from .splits import Fits, at_splits, coefficients_at, fit_splits, least_squares_allowed, make_design, predict

MODELS = ("linear", "threshold")
THRESHOLD_RULES = ("search", "common", "frozen")


def linear_kernel(hypotheses: tuple[str, ...], threshold: str) -> Kernel:
    check_choice("threshold", threshold, THRESHOLD_RULES)
    if threshold == "frozen":
        warn(
            "With thresholds frozen in the bootstrap, a 5% test of equal coefficients rejects a quarter to a "
            'third of true hypotheses in series of 25 years. Prefer threshold="search" or "common".'
        )
    # The rule is data, not a compile-time choice, so the three share one program.
    common, frozen = threshold == "common", threshold == "frozen"
    return lambda groups, stream, resamples: _test(groups, stream, common, frozen, hypotheses, resamples)


@functools.partial(jax.jit, static_argnames=("hypotheses", "resamples"))
def _test(
    groups: Groups, stream: Array, common: Array, frozen: Array, hypotheses: tuple[str, ...], resamples: int
) -> Outcome:
    design = make_design(groups)
    pool = make_pool(design)
    rows = design.rows.astype(float)
    split_numbers = jnp.arange(design.own.shape[1])[None]

    observed = fit_splits(design, groups.y[..., None])
    pooled = pool(observed, design.common)
    candidate = pooled.candidate[0]
    pooled_splits = design.splits[:, candidate]
    coefficients = weighted_coefficients(
        at_splits(design.grams, pooled_splits),
        coefficients_at(design, observed, pooled_splits)[..., 0],
        pooled.weights[:, 0],
    )
    pooled_mean = predict(design, jnp.broadcast_to(coefficients, (len(rows), *coefficients.shape)), pooled_splits)

    own_allowed = jnp.where(common, split_numbers == pooled_splits[:, None], design.own)
    own_splits = jnp.where(own_allowed, observed.squares[..., 0], jnp.inf).argmin(axis=1)
    own_mean = predict(design, coefficients_at(design, observed, own_splits)[..., 0], own_splits)
    errors, to_common_variance = draw_errors(groups, groups.y - own_mean, stream, resamples)

    # What the resamples may search.
    own_again = jnp.where(frozen, split_numbers == own_splits[:, None], own_allowed)
    common_again = design.common & (~(common | frozen) | (jnp.arange(len(design.common)) == candidate))

    def own_objective(fits: Fits, allowed: Array, candidates: Array, nested: Array) -> Array:
        """A group may also take the common threshold, which keeps the statistic from going negative."""
        least = least_squares_allowed(fits, allowed)
        at_common = jnp.take_along_axis(fits.squares, design.splits[:, candidates][:, None], axis=1)[:, 0]
        return rows @ jnp.log(jnp.where(nested, jnp.minimum(least, at_common), least))

    def test_coefficients() -> tuple[Array, Array, Array]:
        statistic = pooled.objective - own_objective(observed, own_allowed, pooled.candidate, jnp.array(True))
        fits = fit_splits(design, pooled_mean[..., None] + errors)
        again = pool(fits, common_again)
        return statistic[0], jnp.array(True), again.objective - own_objective(fits, own_again, again.candidate, ~frozen)

    def test_variances() -> tuple[Array, Array, Array]:
        statistic = variance_statistic(rows, least_squares_allowed(observed, own_allowed))
        fits = fit_splits(design, own_mean[..., None] + to_common_variance[:, None, None] * errors)
        return statistic[0], common, variance_statistic(rows, least_squares_allowed(fits, own_again))

    tests = [{"coefficients": test_coefficients, "variances": test_variances}[name]() for name in hypotheses]
    statistic, needs_pooled, resampled = map(jnp.stack, zip(*tests, strict=True))
    failures = {
        Status.UNUSABLE_GROUP: ~design.own.any(axis=1).all(),
        Status.NO_COMMON_THRESHOLD: needs_pooled & ~design.common.any(),
        Status.FIT_FAILED: ~jnp.isfinite(statistic),
    }
    status = jnp.select(list(failures.values()), [int(cause) for cause in failures], int(Status.OK))
    pooled_fit = coefficients @ design.to_original.T, design.thresholds[candidate]
    found = jnp.isfinite(pooled.objective[0])
    return Outcome(statistic, status, resampled, *(jnp.where(found, part, jnp.nan) for part in pooled_fit))
