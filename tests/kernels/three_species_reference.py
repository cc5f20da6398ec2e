"""Three species that chase each other in a ring: counts, and their likelihoods in NumPy and SciPy alone."""

import numpy as np
from scipy import special, stats
from scipy.integrate import odeint
from scipy.linalg import block_diag

SPECIES = ("a", "b", "c")
TIMES = np.delete(np.arange(32.0), [5, 17])  # the typical gap is 1
LIMIT = 12.0
RING = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
TRUTH = {"rate": 0.015, "a0": 35.0, "b0": 20.0, "c0": 12.0, "sigma": 0.2, "phi": 0.4, "rho": 0.3}


def solve(velocity, first, times):
    return odeint(lambda state, _: velocity(state), first, times, rtol=1e-11, atol=1e-11)


def log_path(values, times=TIMES):
    first = np.log([values[f"{name}0"] for name in SPECIES])
    return solve(lambda logs: values["rate"] * RING @ np.exp(logs), first, times)


def between_species(values):
    return values["sigma"] ** 2 * np.where(np.eye(3), 1, values["rho"])


def error_covariance(values):
    return np.kron(values["phi"] ** np.abs(TIMES[:, None] - TIMES), between_species(values))


def log_counts(kind, values, rng):
    """(times, species), with a few missing."""
    logs = log_path(values)
    if kind == "process noise":
        taus = np.array([values[f"tau_{name}"] for name in SPECIES])
        for k, gap in enumerate(np.diff(TIMES)):
            onward = solve(lambda logs: values["rate"] * RING @ np.exp(logs), logs[k], [0, gap])[1]
            logs[k + 1] = onward + rng.normal(0, taus * gap**0.5)
    logs += (np.linalg.cholesky(error_covariance(values)) @ rng.normal(size=logs.size)).reshape(logs.shape)
    if kind == "detection limit":
        logs[logs < np.log(LIMIT)] = -np.inf
    if kind == "Poisson":
        with np.errstate(divide="ignore"):
            logs = np.log(rng.poisson(np.exp(logs)))
    logs[[3, 3, 11], [0, 2, 1]] = np.nan
    return logs


def dense_normal(values, logs):
    errors = (logs - log_path(values)).ravel()
    seen = ~np.isnan(errors)
    return stats.multivariate_normal.logpdf(errors[seen], cov=error_covariance(values)[np.ix_(seen, seen)])


def second_order_filter(values, logs):
    """The state is the log abundances and then the errors. It is known one gap before the first time."""
    disturbance = np.diag([values[f"tau_{name}"] ** 2 for name in SPECIES])

    def moments(flat):
        flow, added = flat[3:].reshape(2, 3, 3)
        jacobian = values["rate"] * RING * np.exp(flat[:3] + np.diag(added) / 2)
        spread = jacobian @ added
        return np.concatenate([jacobian.sum(axis=1), jacobian @ flow, spread + spread.T + disturbance], None)

    mean, llf = np.r_[log_path(values, [0, -1])[1], 0, 0, 0], 0
    covariance = block_diag(np.zeros((3, 3)), between_species(values))
    for gap, row in zip(np.diff(TIMES, prepend=-1), logs, strict=True):
        end = solve(moments, np.r_[mean[:3], np.eye(3).ravel(), covariance[:3, :3].ravel()], [0, gap])[1]
        (flow, added), memory = end[3:].reshape(2, 3, 3), values["phi"] ** gap
        transition, mean = block_diag(flow, memory * np.eye(3)), np.r_[end[:3], memory * mean[3:]]
        covariance = transition @ covariance @ transition.T
        covariance[:3, :3] = added
        covariance[3:, 3:] += (1 - memory**2) * between_species(values)
        reads = np.tile(np.eye(3), 2)[~np.isnan(row)]
        miss, spread = row[~np.isnan(row)] - reads @ mean, reads @ covariance @ reads.T
        llf += stats.multivariate_normal.logpdf(miss, cov=spread)
        gain = covariance @ reads.T @ np.linalg.inv(spread)
        mean, covariance = mean + gain @ miss, covariance - gain @ spread @ gain.T
    return llf


def censored(values, logs):
    """For independent errors."""
    law = stats.norm(log_path(values), values["sigma"])
    return np.nansum(np.where(logs == -np.inf, law.logcdf(np.log(LIMIT)), law.logpdf(logs)))


def poisson_lognormal(values, logs):
    """For independent errors, by the trapezoidal rule."""
    seen, (white, step) = ~np.isnan(logs), np.linspace(-9, 9, 361, retstep=True)
    means = np.exp(log_path(values)[seen, None] + values["sigma"] * white)
    terms = stats.poisson.logpmf(np.exp(logs[seen, None]).round(), means) + stats.norm.logpdf(white)
    return special.logsumexp(terms, axis=1, b=step).sum()
