"""Lotka-Volterra with process noise, worked out with SciPy and NumPy alone."""

import numpy as np
from scipy import integrate, special, stats

import lvjax as lv

RATES = {"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8}


def disturbed(tau=0.15, sigma=0.2, phi=0.0, rho=0.0, initial=(33, 6), rates=RATES, **more):
    noise = lv.OUNoise(sigma, phi, rho)
    return lv.Process(lv.LotkaVolterra(**rates), initial, noise, process_noise=lv.ProcessNoise(tau), **more)


def velocity(model, logs):
    prey, predator = np.exp(logs)
    return np.array([model.growth - model.attack * predator, model.gain * prey - model.death])


def linearised(process, times, begin):
    """The mean of the log abundances, their covariance and that of the errors, ordered by time and species.

    The disturbances act from `begin` on, and move the abundances in proportion to their size.
    """
    model, noise, size = process.model, process.noise, 2 * len(times)
    exactly = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-12}
    intensity = np.diag(np.broadcast_to(process.process_noise.tau, 2) ** 2)

    def field(_, state):
        (prey, predator), fundamental = np.exp(state[:2]), state[2:6].reshape(2, 2)
        jacobian, back = [[0, -model.attack * predator], [model.gain * prey, 0]], np.linalg.inv(fundamental)
        return np.r_[
            velocity(model, state[:2]), (jacobian @ fundamental).ravel(), (back @ intensity @ back.T).ravel()
        ]

    span = process.origin, begin
    start = integrate.solve_ivp(lambda _, z: velocity(model, z), span, np.log(process.initial), **exactly).y
    first = np.r_[start[:, -1], 1, 0, 0, 1, np.zeros(4)]
    solved = integrate.solve_ivp(field, (begin, times[-1]), first, t_eval=times, **exactly).y.T
    fundamental, gathered = solved[:, 2:6].reshape(-1, 2, 2), solved[:, 6:].reshape(-1, 2, 2)
    earlier = np.minimum.outer(*[np.arange(len(times))] * 2)
    covariance = np.einsum("sij,stjk,tlk->sitl", fundamental, gathered[earlier], fundamental)
    sigmas = np.broadcast_to(noise.sigma, 2)
    together = np.outer(sigmas, sigmas) * [[1, noise.rho], [noise.rho, 1]]
    errors = np.kron(noise.phi ** np.abs(np.subtract.outer(times, times)), together)
    return solved[:, :2].ravel(), covariance.reshape(size, size), errors


def flat_logs(data):
    return np.log(np.column_stack([data.prey, data.predator])).ravel()


def dense_log_likelihood(process, data, begin):
    mean, covariance, errors = linearised(process, data.times, begin)
    logs = flat_logs(data)
    seen = logs == logs
    return stats.multivariate_normal(mean[seen], (covariance + errors)[np.ix_(seen, seen)]).logpdf(logs[seen])


def wander(process, logs, duration, rng, steps=10):
    """Log abundances (2, particles) after `duration`, by Heun's method."""
    model, length = process.model, duration / steps
    spread = np.broadcast_to(process.process_noise.tau, 2)[:, None] * np.sqrt(length)
    for _ in range(steps):
        push, slope = spread * rng.standard_normal(logs.shape), velocity(model, logs)
        logs = logs + length * (slope + velocity(model, logs + length * slope + push)) / 2 + push
    return logs


def particle_log_likelihood(process, data, particles, rng, steps=10):
    """For independent errors, and an origin before the first time."""
    logs, total = np.log(process.initial)[:, None].repeat(particles, axis=1), 0.0
    for gap, seen in zip(
        np.diff(data.times, prepend=process.origin), flat_logs(data).reshape(-1, 2, 1), strict=True
    ):
        logs = wander(process, logs, gap, rng, steps)
        weights = stats.norm.logpdf(seen, logs, process.noise.sigma).sum(axis=0)
        total += special.logsumexp(weights) - np.log(particles)
        places = (rng.random() + np.arange(particles)) / particles
        logs = logs[:, np.searchsorted(np.cumsum(special.softmax(weights)), places).clip(max=particles - 1)]
    return total


def gaussian_log_likelihood(process, data, averaged):
    """By a Gaussian filter, for independent errors and an origin before the first time. It takes the rates at
    the mean, or `averaged` over the normal law, for which Lotka-Volterra has a closed form."""
    model, intensity = process.model, np.diag(np.broadcast_to(process.process_noise.tau, 2) ** 2)

    def field(_, state):
        covariance = state[2:].reshape(2, 2)
        logs = state[:2] + averaged * np.diag(covariance) / 2
        half = [[0, -model.attack], [model.gain, 0]] * np.exp(logs) @ covariance
        return np.r_[velocity(model, logs), (half + half.T + intensity).ravel()]

    state, total = np.r_[np.log(process.initial), np.zeros(4)], 0.0
    for gap, seen in zip(
        np.diff(data.times, prepend=process.origin), flat_logs(data).reshape(-1, 2), strict=True
    ):
        state = integrate.solve_ivp(field, (0, gap), state, method="DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        mean, covariance = state[:2], state[2:].reshape(2, 2)
        predicted = covariance + process.noise.sigma**2 * np.eye(2)
        total += stats.multivariate_normal(mean, predicted).logpdf(seen)
        weights = covariance @ np.linalg.inv(predicted)
        state = np.r_[mean + weights @ (seen - mean), (covariance - weights @ covariance).ravel()]
    return total
