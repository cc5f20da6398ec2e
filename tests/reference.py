"""Independent answers from SciPy and dense linear algebra, and the process that most tests share."""

import numpy as np
from scipy import integrate, stats

import lvjax as lv

RATES = {"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8}


def standard_process(sigma=0.25, phi=0.5, rho=0.3, initial=(33, 6), origin=0.0, pace=None, **rates):
    noise = lv.OUNoise(sigma=sigma, phi=phi, rho=rho)
    return lv.Process(
        lv.LotkaVolterra(**RATES | rates), initial=initial, noise=noise, origin=origin, pace=pace
    )


def scipy_log_path(process, times, kappa=lambda time: 1.0, tolerance=1e-12):
    def field(time, state):
        return kappa(time) * np.array(process.model.rates(*np.exp(state)), float)

    span, start = (process.origin, times[-1]), np.log(process.initial)
    return integrate.solve_ivp(field, span, start, "DOP853", times, rtol=tolerance, atol=tolerance).y.T


def dense_covariance(noise, times):
    """Of the errors in the order prey, predator at the first time, then at the second, and so on."""
    sigmas = np.broadcast_to(noise.sigma, 2)
    between = np.outer(sigmas, sigmas) * np.array([[1, noise.rho], [noise.rho, 1]])
    return np.kron(noise.phi ** np.abs(np.subtract.outer(times, times)), between)


def dense_log_likelihood(process, data, **options):
    errors = (np.log([data.prey, data.predator]).T - scipy_log_path(process, data.times, **options)).ravel()
    seen = ~np.isnan(errors)
    covariance = dense_covariance(process.noise, data.times)[np.ix_(seen, seen)]
    return stats.multivariate_normal(cov=covariance).logpdf(errors[seen])


def uneven_times(count, seed=0, first=0.0):
    return first + np.r_[0, np.cumsum(np.random.default_rng(seed).uniform(0.2, 1.8, count - 1))]


def with_gaps(data, share=0.15, seed=0):
    lost = np.random.default_rng(seed).random((2, *data.prey.shape)) < share
    return lv.Series(
        data.times, np.where(lost[0], np.nan, data.prey), np.where(lost[1], np.nan, data.predator)
    )
