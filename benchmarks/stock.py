"""The same fit as a user would write it with stock tools: SciPy, or Diffrax and Optimistix.

Both minimise a sum of squares that is equivalent to the likelihood with sigma profiled out: the whitened
residuals, scaled by a root of the covariance's determinant. Times are even and the data complete.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy import integrate, optimize


def start_of(process, times):
    values = [*jax.tree.leaves(process.model), *process.initial]
    return np.r_[np.log(values), np.arctanh([process.noise.phi ** (times[1] - times[0]), process.noise.rho])]


def scaled_residuals(xp, errors, x):
    phi, rho = xp.tanh(x[-2]), xp.tanh(x[-1])
    count = len(errors)
    white = xp.concatenate([errors[:1], (errors[1:] - phi * errors[:-1]) / xp.sqrt(1 - phi**2)])
    white = xp.concatenate([white[:, 0], (white[:, 1] - rho * white[:, 0]) / xp.sqrt(1 - rho**2)])
    log_determinant = 2 * (count - 1) * xp.log(1 - phi**2) + count * xp.log(1 - rho**2)
    return white * xp.exp(log_determinant / (4 * count))


def log_likelihood(xp, residuals):
    return -len(residuals) / 2 * (xp.log(2 * np.pi * xp.mean(residuals**2)) + 1)


def scipy_refit(process, times, series):
    """Lotka-Volterra only, one series after another."""

    def field(state, _, growth, attack, gain, death):
        return growth - attack * np.exp(state[1]), gain * np.exp(state[0]) - death

    def residuals(x, observed):
        path = integrate.odeint(field, x[4:6], times, tuple(np.exp(x[:4])), rtol=1e-9, atol=1e-9)
        return scaled_residuals(np, observed - path, x)

    start = start_of(process, times)
    fits = (
        optimize.least_squares(residuals, start, args=(observed,), diff_step=1e-6, ftol=1e-7)
        for observed in series
    )
    return np.array([log_likelihood(np, fit.fun) for fit in fits])


def optimistix_refit(process, times):
    """A function from a batch of log counts to their maxima. Call it with 64-bit JAX."""
    structure, start = jax.tree.structure(process.model), start_of(process, times)

    def field(_, state, model):
        return jnp.stack(model.rates(*jnp.exp(state)))

    def residuals(x, observed):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            times[0],
            times[-1],
            None,
            x[-4:-2],
            jax.tree.unflatten(structure, list(jnp.exp(x[:-4]))),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        )
        return scaled_residuals(jnp, observed - solution.ys, x)

    def refit(observed):
        solver = optimistix.LevenbergMarquardt(rtol=1e-3, atol=1e-3)
        solution = optimistix.least_squares(
            residuals, solver, jnp.asarray(start), observed, max_steps=100, throw=False
        )
        return log_likelihood(jnp, residuals(solution.value, observed))

    return jax.jit(jax.vmap(refit))
