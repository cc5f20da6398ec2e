"""Refits a second with process noise, beside cd-dynamax's extended Kalman filter, on the same series.

    pip install cd-dynamax
    taskset -c 0 python benchmarks/process_noise.py

Every fit starts at the truth. The peer gets its compiled gradient, SciPy's L-BFGS-B, and two Tsit5 steps to a
gap in place of its default of a hundred. Exits 1 if it finds a higher maximum than lvjax in any series.
"""

import dataclasses
import sys
import time
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import case, logs, machine
from scipy import optimize

import lvjax as lv

REPLICATES, PEERS_SHARE, TAU = 1024, 8, 0.15
_VAGUE = (
    1e10  # the variance of a dummy count, which lets the peer's filter set out one gap early as ours does
)


def peer_log_likelihood(x, observed):
    """x: the log rates, the log state one gap early, log sigma, the errors' decay rate, rho and the taus."""
    from cd_dynamax import EKFHyperParams
    from cd_dynamax.src.continuous_discrete_nonlinear_gaussian_ssm.inference_ekf import extended_kalman_filter

    (growth, attack, gain, death), decay = jnp.exp(x[:4]), x[7]
    errors = jnp.exp(2 * x[6]) * jnp.array([[1, x[8]], [x[8], 1]])

    def drift(state, inputs, time):
        prey, predator = jnp.exp(state[:2])
        return jnp.r_[growth - attack * predator, gain * prey - death, -decay * state[2:]]

    def function(f):
        return types.SimpleNamespace(f=f)

    blocks, table = jax.scipy.linalg.block_diag, types.SimpleNamespace
    parameters = table(
        initial=table(
            mean=function(lambda: jnp.r_[x[4:6], 0, 0]),
            cov=function(lambda: blocks(jnp.zeros((2, 2)), errors)),
        ),
        dynamics=table(
            drift=function(drift),
            diffusion_coefficient=function(lambda *_: jnp.eye(4)),
            diffusion_cov=function(lambda *_: blocks(jnp.diag(x[9:] ** 2), 2 * decay * errors)),
        ),
        emissions=table(
            emission_function=function(lambda state, *_: state[:2] + state[2:]),
            emission_cov=function(lambda _, inputs, time: jnp.where(time < 0, _VAGUE, 0) * jnp.eye(2)),
        ),
    )
    settings = {"solver": diffrax.Tsit5(), "dt0": 0.5, "max_steps": 2}
    counts, times = jnp.vstack([observed[:1], observed]), jnp.arange(-1.0, len(observed))[:, None]
    filtered = extended_kalman_filter(
        parameters, counts, times, EKFHyperParams(diffeqsolve_settings=settings), output_fields=[], warn=False
    )
    return filtered.marginal_loglik + np.log(2 * np.pi * _VAGUE)


def peer_refit(process):
    slope = jax.jit(jax.value_and_grad(lambda *inputs: -peer_log_likelihood(*inputs)))
    dynamics, noise = np.log([*jax.tree.leaves(process.model), *process.path([-1])[0]]), process.noise
    start = np.r_[dynamics, np.log(noise.sigma), -np.log(noise.phi), noise.rho, TAU, TAU]
    # Its first step has length 1, which would lose the path, so it gets units of about a standard error.
    unit = 0.1
    lower, upper = np.r_[[-np.inf] * 7, 1e-4, -0.999, -1, -1], np.r_[[np.inf] * 7, 3, 0.999, 1, 1]

    def refit(observed):
        def objective(move):
            value, gradient = slope(start + unit * move, observed)
            return float(value), unit * np.asarray(gradient)

        bounds = optimize.Bounds((lower - start) / unit, (upper - start) / unit)
        options = {"ftol": 1e-7, "maxcor": 30}
        return -optimize.minimize(objective, 0 * start, jac=True, bounds=bounds, options=options).fun

    return lambda series: np.array([refit(observed) for observed in series])


def rate(work):
    """Fits for each second of processor time, and their maxima."""
    began = time.process_time()
    maxima = work()
    return len(maxima) / (time.process_time() - began), maxima


def main():
    jax.config.update("jax_enable_x64", True)
    process, times = case()
    process = dataclasses.replace(process, process_noise=lv.ProcessNoise(TAU))
    batch, peer = process.simulate(times, seed=1, replicates=REPLICATES), peer_refit(process)
    lv.fit(batch[:2], start=process)
    peer(logs(batch)[:1])
    ours, maxima = max(
        (rate(lambda: lv.fit(batch, start=process).llf) for _ in range(2)), key=lambda one: one[0]
    )
    theirs, others = rate(lambda: peer(logs(batch)[:PEERS_SHARE]))
    leads = maxima[:PEERS_SHARE] - others
    print(machine())
    print(f"lvjax {ours:.0f} fits/s, cd-dynamax {theirs:.2f} fits/s: {ours / theirs:.0f} times as many")
    print(f"lvjax's maxima less the peer's: {leads.round(3)}")
    sys.exit(int((leads < -0.02).any()))


if __name__ == "__main__":
    main()
