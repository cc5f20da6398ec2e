"""Other cures for short series beside the matched noise, all on the same series. Fits start at the truth.

An interval misses, or a test rejects, where the statistic lies beyond all its resamples. Both double
bootstraps pool their second level over the series, since a second level for each would take hours.
"""

import itertools
import warnings

import click
import jax
import numpy as np
import pandas as pd
from cycles import MODELS

import lvjax as lv
from lvjax.fitting.driver import solve
from lvjax.fitting.paths import log_paths
from lvjax.fitting.result.quantities import working
from lvjax.fitting.setup import pose
from lvjax.inference.bootstrap import batch_intervals
from lvjax.inference.matching import unbounded_noise, working_noise
from lvjax.inference.nested import Nesting
from lvjax.inference.resampling import Calibration, Source, resample

MODEL, SHOWN = MODELS["lotka-volterra"], [0, 1, 2, 3, 6]  # the rates and sigma


def with_noise(problem, points, noise):
    log_sigma, phi, rho_z = noise.T
    psi = log_sigma, np.log(-np.log(phi.clip(1e-9, 0.95))), np.tanh(rho_z)
    return problem.admissible(np.column_stack([points[:, problem.theta], *psi]))


def restricted_noise(problem, data, points):
    """The maximum on a grid of the restricted likelihood, with the path linearised at the fit."""
    paths, moves = log_paths(problem, points), problem.ties.T[problem.theta][problem.free[problem.theta]]
    slopes = [(log_paths(problem, points + 1e-4 * move) - paths) / 1e-4 for move in moves]
    columns = np.nan_to_num(np.stack([np.log(np.stack([data.prey, data.predator], -1)) - paths, *slopes], -1))
    count, best, noise = len(data.times), np.full(len(points), -np.inf), np.zeros((len(points), 3))
    freedom = 2 * count - len(moves)
    for phi, rho in itertools.product(np.arange(0, 0.96, 0.05), np.arange(-0.9, 0.91, 0.1)):
        white = np.hstack([columns[:, :1], (columns[:, 1:] - phi * columns[:, :-1]) / np.sqrt(1 - phi**2)])
        white = np.linalg.inv(np.linalg.cholesky([[1, rho], [rho, 1]])) @ white
        white = white.reshape(len(points), 2 * count, -1)
        gram = white.swapaxes(1, 2) @ white + 1e-9 * np.eye(1 + len(moves))
        volume = np.linalg.slogdet(gram[:, 1:, 1:])[1]
        log_variance = np.linalg.slogdet(gram)[1] - volume - np.log(freedom)
        determinant = 2 * (count - 1) * np.log(1 - phi**2) + count * np.log(1 - rho**2)
        better = (llf := -(freedom * log_variance + volume + determinant) / 2) > best
        best[better] = llf[better]
        noise[better] = np.column_stack(np.broadcast_arrays(log_variance / 2, phi, np.arctanh(rho)))[better]
    return noise


def misses(problem, data, observed, points, refit, count):
    """By cure, the shares above and below. `refit(batch, its points)` gives the statistic and the fits."""

    def draws(points, each, seed):
        def analyse(rows, batch):
            statistic, fits = refit(batch, points[rows])
            error = unbounded_noise(problem, batch, fits) - working_noise(problem, points[rows])
            return statistic, np.where(fits.converged[:, None], fits.point, points[rows]), error

        found = resample([Source.at(problem, data[0], points, seed)], np.arange(len(points)), each, analyse)
        return [part.reshape(len(observed), count, -1) for part in found]

    def moved(points, step):
        return with_noise(problem, points, working_noise(problem, points) + step)

    def ends(statistics):
        """The largest, and the largest after a change of sign."""
        return np.nanmax([statistics, -statistics], axis=2)

    def quantiles(both_signs):
        return np.nanquantile(both_signs, count / (count + 1), axis=1, keepdims=True, method="weibull")

    def pooled(statistics):
        return quantiles(np.multiply.outer([1, -1], np.vstack(statistics)))

    plain, refits, errors = draws(points, count, 1)
    bias = np.nanmean(errors, axis=1)
    corrected, again, _ = draws(moved(points, -bias), count, 1)
    second = draws(moved(np.vstack(again), -bias.repeat(count, axis=0)), 1, 2)[0]
    restricted = draws(with_noise(problem, points, restricted_noise(problem, data, points)), count, 1)[0]
    excess = ends(plain[:, :1]) - ends(draws(refits[:, 0], count, 3)[0])
    limits = {
        "the fitted noise": ends(plain),
        "bias-corrected noise": ends(corrected),
        "the same, fast double": ends(corrected) + pooled(corrected) - pooled(second),
        "full double": ends(plain) + quantiles(excess),
        "restricted likelihood": ends(restricted),
    }
    return {name: np.mean(ends(observed[:, None]) > limit, axis=1) for name, limit in limits.items()}


def coverage(series):
    process = lv.Process(MODEL, (33, 6), lv.OUNoise(sigma=0.25, phi=0.5, rho=0.3))
    data = process.simulate(range(21), seed=21, replicates=series)
    problem, truth = pose(data, start=process)

    def refit(batch, points):
        fits = solve(problem, batch, points)
        return ((fits.point - points) / working(problem, fits).error)[:, SHOWN], fits

    observed, fits = refit(data, truth)
    shares = misses(problem, data, observed, fits.point, refit, 39)
    shares = {name: share.sum(axis=0) for name, share in shares.items()}
    table = batch_intervals(
        lv.fit(data, start=process), 0.05, "parametric", None, Calibration(39, 1, 0, False)
    )
    lower, upper = (table.table.xs(end, axis=1, level=1).to_numpy()[:, SHOWN] for end in ("lower", "upper"))
    true = problem.values(truth)[:, SHOWN]
    shares["matched noise"] = np.mean((true < lower) | (upper < true), axis=0)
    return {name: {"rates": 1 - share[:4].mean(), "sigma": 1 - share[4]} for name, share in shares.items()}


def size(series):
    process, null = lv.Process(MODEL, (33, 16), lv.OUNoise(sigma=0.25, phi=0.5)), MODEL.gain / MODEL.attack
    data = process.simulate(range(20), seed=20, replicates=series)
    problem, truth = pose(data, start=process)
    nesting = Nesting(problem.fixing({"efficiency": null}), problem)

    def refit(batch, points, fit=nesting.from_null):
        fits = fit(batch, points)
        return fits.signed_root(problem.quantities["efficiency"])[:, None], fits.null

    observed, fits = refit(data, truth, nesting.observed)
    shares = misses(nesting.null, data, observed, fits.point, refit, 19)
    pvalue = lv.efficiency_test(
        data, null, alternative="greater", replicates=19, seed=1, start=process
    ).pvalue
    shares["matched noise"] = np.array([np.mean(pvalue <= 0.05), np.mean(pvalue == 1)])
    return {name: {"size": share.mean()} for name, share in shares.items()}


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--series", default=800)
def main(series):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    with jax.enable_x64(True):
        for measure in (coverage, size):
            print((100 * pd.DataFrame(measure(series))).T.round(1).to_string(), flush=True)
    errors = 100 * np.sqrt(np.array([0.93 * 0.07, 0.12 * 0.88 / 4]) / series)
    print(
        "Standard errors: about {:.1f} for a coverage, and {:.1f} for the mean size of both tails.".format(
            *errors
        )
    )


if __name__ == "__main__":
    main()
