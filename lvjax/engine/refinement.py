"""The check on the solver's steps: everything is computed again with twice as many, and must agree.

A fit goes in rounds: some iterations, and then one evaluation on the finer steps. That says whether it is
finished, or else where and at what level it goes on. Each step of a `Fitting` is one evaluation, so fits that
run side by side need not be at the same stage.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..kernels.mapping import along
from ..runtime.errors import MOST_STEPS
from ..runtime.tracing import array_library
from ..statespace.linalg import Data, Vector, block_inverse, sandwich
from .grid import Grid
from .likelihoods.likelihood import RIDGE, Likelihood
from .parameters.cultures import Vectors
from .paths.path import Fineness, Logs
from .paths.solved import SolvedPath
from .scoring import Ascent, Cultures, Positions, choose, iterate, noise_level
from .solution import Solution, Status


class Precision(NamedTuple):
    """Both in units of log-likelihood: a loss of x moves the estimates by sqrt(2x) standard errors."""

    tolerance: float  # left to gain when the iteration stops
    accuracy: float  # lost to the solver's steps


ROUGH = Precision(1e-3, 3e-2)  # for telling peaks apart
BATCH = Precision(5e-6, 1e-4)  # a hundredth of a standard error
TIGHT = Precision(1e-10, 1e-9)  # every printed digit
SINGLE = Precision(1e-3, 1e-2)  # the best that 32 bits can hold

# A level stands for 2^(level/2) solver steps to a typical gap.
USUAL_LEVEL = 2  # enough for a moderate cycle of ten gaps
_MOST_LEVEL, _MOST_PATH_LEVEL = 16, 20  # beyond them a path counts as too stiff, for a fit and at all
MOST_GAP_STEPS = 2 ** (_MOST_LEVEL // 2)
_FIRST_PATH_LEVEL = USUAL_LEVEL + 2  # a path is wanted more exactly than a fit needs it
_CHEAP_LEVEL = 6  # up to here the rest of an iteration costs about as much as its steps
# Tsit5's error goes as the fifth power of the step, so a squared error falls 32-fold with each level. That
# law holds only for small errors, so no jump is long.
_ERROR_RATIO, _MOST_JUMP, _MOST_DROP = 32, 3, 2
_PATH_AGREEMENT = 3e-6  # between two solves, of which the finer is some thirty times closer
# Where a force jumps within a step, twice the steps only halve the error. From this level on, less will do.
_JUMP_LEVEL, _JUMP_AGREEMENT = 12, 1e-3
# Where the noise is faint, the likelihood magnifies any error of the solver. A fit then stands if finer steps
# neither move a coordinate nor lower the noise by more than these amounts.
_FAINT_NOISE, _UNMOVED, _NOISE_UNCHANGED = 1e-4, 1e-7, 1e-8

ROUND_ITERATIONS = 40  # between two checks
MOST_WORK = 600  # iterations for one fit, of which those above the cheap level count for more
_FLAT = 1e-3  # a whole round that gains less has nowhere left to go
_NEGLIGIBLE = 1e-2  # a fit that stalls with less to gain has converged: that is 0.14 standard errors
# A fit with a smaller increase is, as a rule, one step from the peak; the second is for slow convergence.
_NEAR, _NEAR_IF_SLOW = 3e-3, 6e-4
LOOK_AHEAD = 0.1  # below this increase a step is as good as certain to be accepted
_SHORT_STEP = 0.01  # in every coordinate: the quadratic model is exact enough to go unevaluated


def _levels_short(error: Array, accuracy: Any) -> Array:
    """How many more levels would bring a squared error to half of what is allowed."""
    levels = jnp.log(2 * jnp.nan_to_num(error, nan=jnp.inf) / accuracy) / float(np.log(_ERROR_RATIO))
    return jnp.clip(levels, -_MOST_DROP, _MOST_JUMP)


def _raised(level: Array, short: Array, most: Data) -> Array:
    return jnp.minimum(level + jnp.maximum(jnp.ceil(short), 1), most)


def checked_path(path: SolvedPath, grid: Grid, theta: Vector) -> Logs:
    """NaN if it cannot be followed."""

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        level = state[0]
        coarse, fine = (path.values(theta, grid, Fineness(level, jnp.array(factor))) for factor in (1, 2))
        error = jnp.max(jnp.nan_to_num(fine - coarse, nan=jnp.inf) ** 2)
        accurate = error < _PATH_AGREEMENT**2
        if path.curve.forced:
            accurate |= (level >= _JUMP_LEVEL) & (error < _JUMP_AGREEMENT**2)
        ended, short = accurate | (level >= _MOST_PATH_LEVEL), _levels_short(error, _PATH_AGREEMENT**2)
        return jnp.where(ended, level, _raised(level, short, _MOST_PATH_LEVEL)), accurate, ended

    first = jnp.array(_FIRST_PATH_LEVEL, theta.dtype), jnp.array(False), jnp.array(False)
    level, accurate, _ = jax.lax.while_loop(lambda state: ~state[2], refine, first)
    return jnp.where(accurate, path.values(theta, grid, Fineness(level, 2 * accurate)), jnp.nan)


class Rules(NamedTuple):
    """All of it is data, so none of it compiles anything."""

    tolerance: Data
    accuracy: Data
    iterations: Data  # in a round
    work: Data  # the most for one fit
    checked: Data  # otherwise the fit ends after the iterations of its first round

    @classmethod
    def of(cls, precision: Precision, dtype: Any, work: int = MOST_WORK, checked: bool = True) -> Self:
        real = np.dtype(dtype).type
        tolerance, accuracy = map(real, np.maximum(precision, SINGLE if real is np.float32 else 0))
        return cls(tolerance, accuracy, real(min(ROUND_ITERATIONS, work)), real(work), np.bool_(checked))


@along("cultures")
class _Peak(NamedTuple):
    point: Vectors
    llf: Array


class _Coarse(NamedTuple):
    """How the iterations of a round ended."""

    peak: _Peak
    increase: Array
    damping: Array
    stopped: Array
    iterations: Array


class Fitting(NamedTuple):
    """A fit under way."""

    ascent: Any  # an `Ascent`; None while the rest is chosen
    coarse: _Coarse
    level: Array
    # The round stops a step short and its check evaluates that step, which saves an iteration. Such a round
    # cannot tell an inaccurate fit from an unfinished one, so it is only ever the first.
    looks_ahead: Array
    checking: Array  # the next evaluation is the check
    work: Array  # spent so far
    llf: Array  # after the last round, on the path nearest to this level
    # What the last check found:
    status: Array
    needed: Array  # the level at which the fit would just have been accurate
    unaffected: Array

    @classmethod
    def start(
        cls, likelihood: Likelihood, points: Data, level: Data, damping: Data, looks_ahead: Data
    ) -> Self:
        """As for `Ascent.start`."""
        ascent = Ascent.start(likelihood, points, damping)
        zero, no, xp = ascent.increase, ascent.stopped, array_library(points, damping)
        coarse = _Coarse(
            _Peak(xp.zeros(ascent.at.gain.shape + points.shape[-1:], zero.dtype), ascent.at.gain),
            zero,
            zero,
            no,
            zero,
        )
        return cls(ascent, coarse, level, looks_ahead, no, zero, zero - np.inf, zero, zero - np.inf, no)


def fit_step(likelihood: Likelihood, cultures: Cultures, rules: Rules, old: Fitting) -> tuple[Fitting, Array]:
    """One evaluation, and whether the fit goes on, as `repeat_each` asks."""
    now = iterate(likelihood, cultures, Fineness(old.level, 1 + old.checking), rules.tolerance, old.ascent)
    near = old.looks_ahead & (now.increase < (_NEAR_IF_SLOW if likelihood.learns_curvature else _NEAR))
    paused = ~old.checking & (now.stopped | near | (now.iterations >= rules.iterations))
    coarse = _Coarse(
        _Peak(now.point, now.at.best.llf), now.increase, now.damping, now.stopped, now.iterations
    )
    to_check = jnp.where(old.looks_ahead & (now.increase < LOOK_AHEAD), now.onward, now.point)
    unchecked = old._replace(
        coarse=choose(paused, coarse, old.coarse), status=_status(now.increase < rules.tolerance)
    )

    most = jnp.minimum(2 * jnp.log2(MOST_STEPS / cultures.grid.spacing.span.max()), _MOST_LEVEL)
    most = jnp.floor(most)
    exact = jnp.isfinite(now.llf) & jax.lax.map(likelihood.is_exact, now.point).all()
    verdicts = _verdict_ahead(rules, old, now), _verdict(rules, old, now, exact, most)
    judged, point, damping, finished = choose(old.looks_ahead, *verdicts)

    goes_on = jnp.where(old.checking, ~finished, rules.checked | ~paused)
    point, damping = choose(old.checking, (point, damping), (to_check, now.damping))
    new = choose(old.checking, judged._replace(ascent=None), unchecked._replace(ascent=None))
    cost = 1 + new.level + 2 * paused  # in levels
    ascent = now.restarted(goes_on & (old.checking | paused), point, damping)
    return new._replace(ascent=ascent, checking=paused), goes_on * jnp.where(
        old.checking | paused, -cost, 1
    ).astype(int)


def _status(converged: Array, usable: Any = True) -> Array:
    status = jnp.where(converged, float(Status.CONVERGED), float(Status.NOT_CONVERGED))
    return jnp.where(usable, status, float(Status.LOST_PATH)).astype(float)


def _verdict_ahead(rules: Rules, old: Fitting, fine: Ascent) -> tuple[Any, ...]:
    """The finer path must give the likelihood that the coarse one predicted, and have its peak there."""
    coarse = old.coarse
    agreed = (fine.llf - coarse.peak.llf.sum() - coarse.increase) ** 2 / 4 <= rules.accuracy
    finished = agreed & (fine.increase <= rules.accuracy)
    new = old._replace(ascent=None, looks_ahead=jnp.array(False), status=_status(finished), needed=old.level)
    return new, jnp.where(agreed, fine.onward, coarse.peak.point), coarse.damping, finished


def _verdict(rules: Rules, old: Fitting, fine: Ascent, exact: Array, most: Array) -> tuple[Any, ...]:
    """The fit's new state, the point and damping from which it would go on, and whether it is done."""
    coarse, llf, level, loose = old.coarse, old.coarse.peak.llf.sum(), old.level, 10 * rules.tolerance
    # What the coarse steps cost: by where the best point moves to, and by the finer path's likelihood.
    moved = (jnp.sqrt(jnp.abs(fine.increase)) - jnp.sqrt(jnp.abs(coarse.increase))) ** 2
    error = jnp.maximum(moved, (fine.llf - llf) ** 2 / 4)
    error = jnp.where(jnp.isfinite(fine.llf + llf + error), error, jnp.inf)

    noise, finer_noise = (noise_level(one, fine.at.best.counts.sum()) for one in (llf, fine.llf))
    unaffected = (noise < _FAINT_NOISE) & (noise - finer_noise < _NOISE_UNCHANGED) & (fine.reach < _UNMOVED)
    excused = exact | (unaffected := unaffected & jnp.isfinite(fine.llf))
    accurate, short = (error <= rules.accuracy) | excused, _levels_short(error, rules.accuracy)

    unchanged = (jnp.abs(llf - old.llf) < jnp.maximum(_FLAT, loose)) | unaffected
    flat = (coarse.iterations >= ROUND_ITERATIONS) & unchanged
    arrived = coarse.stopped | flat
    converged = flat | (coarse.stopped & ((coarse.increase < jnp.maximum(_NEGLIGIBLE, loose)) | excused))

    work = old.work + coarse.iterations * jnp.exp2(jnp.maximum(level - _CHEAP_LEVEL, 0) / 2)
    exhausted = (work >= rules.work) | (~accurate & (level >= most))
    # Out of time, a result stands if its error is within the usual limit. One that is flagged anyway may be
    # rougher, unless it is still wandering at the finest steps.
    usable = jnp.where(
        arrived, accurate | (error <= BATCH.accuracy), (accurate | (error <= ROUGH.accuracy)) & (level < most)
    )
    needed = level + jnp.where(excused, jnp.minimum(short, 0), short)
    refine = ~accurate & (arrived | (error > ROUGH.accuracy))
    new = old._replace(
        ascent=None,
        level=jnp.where(refine, _raised(level, short, most), level),
        work=work,
        llf=jnp.where(refine, fine.llf, llf),
        status=_status(converged, usable),
        needed=jnp.where(refine, level + 1, jnp.maximum(old.needed, needed)),
        unaffected=unaffected,
    )
    return new, coarse.peak.point, jnp.where(arrived, 0, coarse.damping), (arrived & accurate) | exhausted


def solution_of(cultures: Cultures, end: Fitting) -> Solution:
    """Each culture's part, whose covariance is that of its own coordinates. A failure is not yet blank."""
    ascent = end.ascent
    # The last step is taken too, where it is so short that it needs no evaluation.
    short = (ascent.increase < BATCH.accuracy) & (jnp.abs(ascent.onward - ascent.point).max() < _SHORT_STEP)
    gain = ascent.at.gain + ascent.at.best.profiled_increase
    peak = _Peak(
        jnp.where(short, ascent.onward, ascent.point), ascent.at.best.llf + jnp.where(short, gain, 0)
    )

    def of_culture(culture: tuple[Any, Positions, _Peak]) -> Solution:
        limits, (best, *_), peak = culture
        stepped, profiled = limits.of(slice(len(best.stepped))), limits.of(slice(len(best.stepped), None))
        covariance = block_inverse(
            best.information, stepped.own, RIDGE * stepped.logged.astype(peak.llf.dtype)
        )
        blocks = sandwich(stepped.ties.T, covariance), block_inverse(best.profiled_information, profiled.free)
        return Solution(*peak, end.status.astype(jnp.int8), best.score, *blocks, end.needed)

    # A fit with faint noise keeps the likelihood at which it peaked: over many cycles the finer path drifts.
    return jax.lax.map(
        of_culture, (cultures.parameters, ascent.at, choose(end.unaffected, end.coarse.peak, peak))
    )  # type: ignore[no-any-return]
