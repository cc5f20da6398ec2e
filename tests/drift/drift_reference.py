"""Process noise, worked out with SciPy and NumPy alone."""

import numpy as np
from scipy import integrate, linalg, special, stats

import lvjax as lv

RATES = {"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8}

# Under strong drift, as in docs/drift.md.
CROWDED = lv.LogisticLotkaVolterra(growth=1.3, capacity=260, attack=0.06, gain=0.02, death=0.7)
HOLLING = lv.Holling(growth=1.0, capacity=250, attack=0.5, half_saturation=60, gain=1.5, death=0.8)


def disturbed(tau=0.15, sigma=0.2, phi=0.0, rho=0.0, initial=(33, 6), rates=RATES, **more):
    noise = lv.OUNoise(sigma, phi, rho)
    return lv.Process(lv.LotkaVolterra(**rates), initial, noise, process_noise=lv.ProcessNoise(tau), **more)


def velocity(model, logs):
    """Of Lotka-Volterra, with or without a capacity, or of Holling's model."""
    prey, predator = np.exp(logs)
    search = 1 / (model.half_saturation + prey) if isinstance(model, lv.Holling) else 1
    growth = model.growth * (1 - prey / getattr(model, "capacity", np.inf))
    return np.array([growth - model.attack * search * predator, model.gain * search * prey - model.death])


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


def gaussian_log_likelihood(process, data, averaged=True):
    """By a Gaussian filter, for an origin before the first time. It takes the rates and their Jacobian at the
    mean, or `averaged` over the normal law by Gauss-Hermite quadrature."""
    model, noise = process.model, process.noise
    intensity = np.diag(np.broadcast_to(process.process_noise.tau, 2) ** 2)
    nodes, weights = special.roots_hermitenorm(8 if averaged else 1)
    nodes, weights = np.reshape(np.meshgrid(nodes, nodes), (2, -1)), np.outer(weights, weights).ravel()

    def field(_, state):
        covariance, transition = state[2:].reshape(2, 2, 2)
        sizes, axes = np.linalg.eigh(covariance)
        logs, shares = state[:2, None] + axes * np.sqrt(sizes.clip(0)) @ nodes, weights / weights.sum()
        jacobian = np.column_stack(
            [velocity(model, logs + 1e-20j * k[:, None]).imag @ shares for k in np.eye(2)]
        )
        half = 1e20 * jacobian @ covariance
        rates = velocity(model, logs) @ shares
        return np.concatenate([rates, half + half.T + intensity, 1e20 * jacobian @ transition], None)

    errors, reads = noise.sigma**2 * np.array([[1, noise.rho], [noise.rho, 1]]), np.tile(np.eye(2), 2)
    mean, covariance, total = np.r_[np.log(process.initial), 0, 0], linalg.block_diag(0 * errors, errors), 0.0
    for gap, seen in zip(
        np.diff(data.times, prepend=process.origin), flat_logs(data).reshape(-1, 2), strict=True
    ):
        first, memory = np.concatenate([mean[:2], covariance[:2, :2], np.eye(2)], None), noise.phi**gap
        end = integrate.solve_ivp(field, (0, gap), first, method="DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        transition = linalg.block_diag(end[6:].reshape(2, 2), memory * np.eye(2))
        mean, covariance = np.r_[end[:2], memory * mean[2:]], transition @ covariance @ transition.T
        covariance[:2, :2] = end[2:6].reshape(2, 2)
        covariance[2:, 2:] += (1 - memory**2) * errors
        predicted = reads @ covariance @ reads.T
        total += stats.multivariate_normal(reads @ mean, predicted).logpdf(seen)
        gain = covariance @ reads.T @ np.linalg.inv(predicted)
        mean, covariance = mean + gain @ (seen - reads @ mean), covariance - gain @ reads @ covariance
    return total
