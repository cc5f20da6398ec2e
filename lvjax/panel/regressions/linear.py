"""Both tests and their bootstraps, for the linear and the two-regime threshold model."""

import contextlib
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...kernels.lapack import with_small_lapack_calls
from ...runtime.errors import InputError, check_choice, warn
from .pooling import Pooled, make_pool, nothing_pooled, weighted_coefficients
from .regression import Groups
from .resampling import BLOCK, HYPOTHESES, Kernel, Outcome, Status, centre, draw, kurtosis, variance_statistic
from .splits import Design, Fits, at_splits, coefficients_at, fit_splits, least_squares_allowed, make_design
from .whole_series import on_one_scale, resampled_ratios, resampled_variances

MODELS = ("linear", "threshold")
THRESHOLD_RULES = ("search", "common", "frozen")
LANES = 40  # responses fitted together; their arrays should stay in the cache
_PASSES = BLOCK // LANES
_LEAST_TURNS = 10  # resamples from each site's model, so that their mean is known


class _Null(NamedTuple):
    """What the resamples are drawn from, and which thresholds their fits may take."""

    means: Float[Array, "hypotheses groups n"]
    residuals: Float[Array, "hypotheses groups n"]
    own: Bool[Array, "groups splits"]
    common: Bool[Array, " candidates"]
    coefficients: Float[Array, "regimes d"]
    candidate: Int[Array, ""]


def linear_kernel(hypotheses: tuple[str, ...], threshold: str) -> Kernel:
    if check_choice("threshold", threshold, THRESHOLD_RULES) == "frozen":
        warn(
            "With thresholds frozen in the bootstrap, the test of equal coefficients rejects true hypotheses "
            'far too often. Prefer threshold="search" or "common" (--threshold search).'
        )
    chosen = [HYPOTHESES.index(name) for name in hypotheses]
    # A site's resamples serve every pair that it is in.
    variances_of = functools.lru_cache(maxsize=2**14)(resampled_variances)
    ratios_of = functools.lru_cache(maxsize=2**14)(resampled_ratios)

    def from_whole(of: int, groups: Groups, seeds: list[int], wanted: int, divide: float) -> np.ndarray:
        sites, common = list(zip(groups.series, seeds, strict=True)), threshold == "common"
        if HYPOTHESES[of] == "coefficients":
            # The sites take turns to be the model for all, which makes the hypothesis hold.
            layouts = tuple(site.layout for site in groups.series)
            each = max(-(-wanted // len(sites)), _LEAST_TURNS)
            return on_one_scale([ratios_of(*site, each, layouts, common) for site in sites])[:wanted]
        # Each site's variances are relative to its own true one, which does the same.
        lower_rows = (groups.level <= divide).sum(axis=1) if common else [None] * len(sites)
        variances = [variances_of(*site, wanted, rows) for site, rows in zip(sites, lower_rows, strict=True)]
        return variance_statistic(groups.rows, groups.rows[:, None] * np.array(variances))

    def kernel(groups: Groups, uniforms: np.ndarray, wanted: int) -> Outcome:
        whole = groups.series is not None
        # The options are data, so they all share one compiled program.
        passes = np.zeros(len(HYPOTHESES), int)
        passes[chosen] = 0 if whole else -(-wanted // LANES)
        options = passes, threshold == "common", threshold == "frozen"
        outcome = Outcome(*map(np.array, _test(groups._replace(series=None), uniforms, *options)))
        seeds = [int(uniform * 2**53) for uniform in uniforms[:, 0, 0]]
        for of in chosen:
            if whole and outcome.status[of] == Status.OK:
                # The batch does not check its sites beforehand, and one that is too short has no equations.
                with contextlib.suppress(InputError):
                    outcome.resampled[of, :wanted] = from_whole(of, groups, seeds, wanted, outcome.threshold)
        return Outcome._make([*(part[chosen] for part in outcome[:3]), *outcome[3:]])

    return kernel


@jax.jit
@with_small_lapack_calls
def _test(groups: Groups, uniforms: Array, passes: Array, common: Array, frozen: Array) -> Outcome:
    """Pass 0 fits the data, and the others fit resamples: with one loop body, the fit is compiled once."""
    design = make_design(groups)
    pool = make_pool(design)
    rows = design.rows.astype(float)

    def run_pass(number: Array, state: tuple[_Null, Array]) -> tuple[_Null, Array]:
        null, statistics = state
        observed, of_variances = number == 0, number > passes[0]
        hypothesis, place = of_variances.astype(int), jnp.where(of_variances, number - passes[0], number)
        lanes = jax.lax.dynamic_slice_in_dim(uniforms, jnp.maximum(place - 1, 0) * LANES, LANES, axis=2)
        y = null.means[hypothesis][..., None] + draw(groups, null.residuals[hypothesis], lanes)
        fits = fit_splits(design, y)
        pooled = jax.lax.cond(of_variances, lambda: nothing_pooled(fits), lambda: pool(fits, null.common))
        null = jax.lax.cond(
            observed, lambda: _null(groups, design, fits, pooled, common, frozen), lambda: null
        )

        least = least_squares_allowed(fits, null.own)
        # A group may also take the common threshold, which keeps the statistic from going negative.
        at_common = jnp.take_along_axis(fits.squares, design.splits[:, pooled.candidate][:, None], axis=1)
        nested = jnp.where(observed | ~frozen, jnp.minimum(least, at_common[:, 0]), least)
        both = jnp.stack([pooled.objective - rows @ jnp.log(nested), variance_statistic(rows, least)])
        written = observed | (jnp.arange(2) == hypothesis)
        return null, statistics.at[place].set(jnp.where(written[:, None], both, statistics[place]))

    data, unfitted = jnp.stack([groups.y] * 2), jnp.zeros(design.grams.shape[2:4])
    start = _Null(data, jnp.zeros_like(data), design.own, design.common, unfitted, jnp.zeros((), int))
    blank = jnp.full((1 + _PASSES, 2, LANES), jnp.nan, float)
    null, statistics = jax.lax.fori_loop(0, 1 + passes.sum(), run_pass, (start, blank))

    statistic = statistics[0, :, 0]
    failures = {
        Status.UNUSABLE_GROUP: ~design.own.any(axis=1).all(),
        Status.NO_COMMON_THRESHOLD: (jnp.array([True, False]) | common) & ~design.common.any(),
        Status.FIT_FAILED: ~jnp.isfinite(statistic),
    }
    status = jnp.select(list(failures.values()), [int(cause) for cause in failures], int(Status.OK))
    pooled = status[0] == int(Status.OK)
    return Outcome(
        statistic,
        status,
        statistics[1:].swapaxes(0, 1).reshape(2, BLOCK),
        jnp.where(pooled, null.coefficients @ design.to_original.T, jnp.nan),
        jnp.where(pooled, design.thresholds[null.candidate], jnp.nan),
        kurtosis(groups, null.residuals[0]),
    )


def _null(groups: Groups, design: Design, fits: Fits, pooled: Pooled, common: Array, frozen: Array) -> _Null:
    fits, pooled = jax.tree.map(lambda part: part[..., :1], (fits, pooled))
    candidate = pooled.candidate[0]
    pooled_splits = design.splits[:, candidate]
    coefficients = weighted_coefficients(
        at_splits(design.grams, pooled_splits),
        coefficients_at(design, fits, pooled_splits)[..., 0],
        pooled.weights[:, 0],
    )
    shared = jnp.broadcast_to(coefficients, (len(groups.rows), *coefficients.shape))

    searched = jnp.where(design.own, fits.squares[..., 0], jnp.inf).argmin(axis=1)
    own_splits = jnp.where(common, pooled_splits, searched)
    own_mean = _predict(design, coefficients_at(design, fits, own_splits)[..., 0], own_splits)
    residuals, to_common_variance = centre(groups, groups.y - own_mean)

    fixed = common | frozen
    return _Null(
        means=jnp.stack([_predict(design, shared, pooled_splits), own_mean]),
        residuals=jnp.stack([residuals, to_common_variance[:, None] * residuals]),
        own=jnp.where(fixed, jnp.arange(design.own.shape[1])[None] == own_splits[:, None], design.own),
        common=design.common & (~fixed | (jnp.arange(len(design.common)) == candidate)),
        coefficients=coefficients,
        candidate=candidate,
    )


def _predict(design: Design, coefficients: Float[Array, "groups regimes d"], splits: Array) -> Array:
    by_regime = design.X @ coefficients.mT
    lower = jnp.arange(design.X.shape[1])[None] <= splits[:, None]
    return jnp.where(lower, by_regime[..., 0], by_regime[..., -1])
