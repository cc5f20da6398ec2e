"""Likelihoods of censored, Poisson and repeated counts with no process noise, by SciPy and NumPy alone."""

import numpy as np
from drift.drift_reference import RATES, velocity
from scipy import integrate, optimize, special, stats

import lvjax as lv


def counted(observation=None, sample=1, sigma=0.25, phi=0.5, rho=0.3, omega=None, tau=None):
    """The standard process, in a sample of this size."""
    rates = RATES | {name: RATES[name] / sample for name in ("attack", "gain")}
    return lv.Process(
        lv.LotkaVolterra(**rates),
        (33 * sample, 6 * sample),
        lv.OUNoise(sigma, phi, rho, omega),
        process_noise=None if tau is None else lv.ProcessNoise(tau),
        observation=observation,
    )


def log_densities(process, times):
    """Their mean and covariance, ordered by time and species."""
    distinct, places = np.unique(times, return_inverse=True)
    span, exactly = (process.origin, distinct[-1]), {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}
    path = integrate.solve_ivp(
        lambda _, z: velocity(process.model, z), span, np.log(process.initial), t_eval=distinct, **exactly
    ).y.T
    noise = process.noise
    together = noise.sigma**2 * np.array([[1, noise.rho], [noise.rho, 1]])
    errors = np.kron(noise.phi ** np.abs(np.subtract.outer(times, times)), together)
    return path[places].ravel(), errors + np.eye(2 * len(times)) * (noise.omega or 0) ** 2


def flat(data):
    return np.column_stack([data.prey, data.predator]).ravel()


def normal_log_likelihood(process, data, limits=0.0, variances=0.0):
    """The density of the measured counts, times the chance that the zeros are then below their limits."""
    (mean, covariance), counts = log_densities(process, data.times), flat(data)
    limits, variances = (np.broadcast_to(one, (len(data.times), 2)).ravel() for one in (limits, variances))
    covariance = covariance + np.diag(np.nan_to_num(variances))
    seen, below = counts > 0, counts == 0
    errors, known = np.log(counts[seen]) - mean[seen], covariance[np.ix_(seen, seen)]
    total = stats.multivariate_normal(cov=known).logpdf(errors)
    if not below.any():
        return total
    regression = np.linalg.solve(known, covariance[np.ix_(seen, below)]).T
    room = np.log(limits[below]) - mean[below] - regression @ errors
    return total + log_chance_below(
        room, covariance[np.ix_(below, below)] - regression @ covariance[np.ix_(seen, below)]
    )


def log_chance_below(limits, covariance, draws=20_000):
    """Of a centred normal vector, by the simulator of Geweke, Hajivassiliou and Keane."""
    root, rng = np.linalg.cholesky(covariance), np.random.default_rng(0)
    white, weights = np.zeros((len(limits), draws)), np.zeros(draws)
    for k, limit in enumerate(limits):
        chance = special.ndtr((limit - root[k] @ white) / root[k, k])
        white[k], weights = special.ndtri(chance * rng.random(draws)), weights + np.log(chance)
    return special.logsumexp(weights) - np.log(draws)


def poisson_log_likelihood(process, data, draws=20_000):
    """By importance sampling around the mode. Returns its standard error too."""
    (mean, covariance), counts = log_densities(process, data.times), flat(data)
    prior, precision = stats.multivariate_normal(mean, covariance), np.linalg.inv(covariance)

    def curvature(logs):
        return precision + np.diag(np.exp(logs))

    mode = optimize.root(
        lambda logs: precision @ (logs - mean) + np.exp(logs) - counts, mean, jac=curvature
    ).x
    proposal = stats.multivariate_normal(mode, np.linalg.inv(curvature(mode)))
    logs = proposal.rvs(draws, random_state=0)
    weights = (
        prior.logpdf(logs) - proposal.logpdf(logs) + stats.poisson.logpmf(counts, np.exp(logs)).sum(axis=1)
    )
    shares = special.softmax(weights)
    return special.logsumexp(weights) - np.log(draws), np.sqrt(np.sum(shares**2) - 1 / draws)
