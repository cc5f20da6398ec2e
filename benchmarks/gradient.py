"""One value and gradient of the hare-lynx log-likelihood under `jit`, beside stock Diffrax.

    taskset -c 0 python benchmarks/gradient.py

The peer is what a user would write: `diffeqsolve` with Tsit5 at a tolerance of 1e-6, in whichever of
reverse and forward mode is quicker. The error is relative to the peer's gradient at a tolerance of 1e-12.
"""

import functools
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import lvjax as lv

jax.config.update("jax_enable_x64", True)
DATA = lv.example("hare_lynx")
LOGS, ELAPSED = np.log([DATA.prey, DATA.predator]).T, DATA.times - DATA.times[0]
VALUES = jnp.array([0.55, 0.028, 0.024, 0.8, 33.0, 6.0, 0.25, 0.5, 0.3])


def ours(values):
    growth, attack, gain, death, prey0, predator0, *noise = values
    model = lv.LotkaVolterra(growth=growth, attack=attack, gain=gain, death=death)
    return lv.Process(model, (prey0, predator0), lv.OUNoise(*noise), origin=1900).log_likelihood(DATA)


def stock(values, adjoint, tolerance=1e-6):
    growth, attack, gain, death, _, _, sigma, phi, rho = values

    def field(_, state, args):
        prey, predator = jnp.exp(state)
        return jnp.stack([growth - attack * predator, gain * prey - death])

    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        ELAPSED[-1],
        None,
        jnp.log(values[4:6]),
        saveat=diffrax.SaveAt(ts=ELAPSED),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        adjoint=adjoint,
    ).ys
    errors, count = (LOGS - path) / sigma, len(ELAPSED)
    prey, predator = jnp.concatenate([errors[:1], (errors[1:] - phi * errors[:-1]) / jnp.sqrt(1 - phi**2)]).T
    squares = jnp.sum(prey**2 + (predator - rho * prey) ** 2 / (1 - rho**2))
    determinant = 2 * (count - 1) * jnp.log(1 - phi**2) + count * jnp.log(sigma**4 * (1 - rho**2))
    return -(2 * count * jnp.log(2 * jnp.pi) + determinant + squares) / 2


def forward(function):
    return lambda values: jax.jacfwd(lambda at: (function(at),) * 2, has_aux=True)(values)[::-1]


def main():
    reverse = functools.partial(stock, adjoint=diffrax.RecursiveCheckpointAdjoint())
    tools = {
        "lvjax": jax.value_and_grad(ours),
        "stock, reverse mode": jax.value_and_grad(reverse),
        "stock, forward mode": forward(functools.partial(stock, adjoint=diffrax.ForwardMode())),
    }
    exact = np.hstack(jax.jit(jax.value_and_grad(functools.partial(reverse, tolerance=1e-12)))(VALUES))
    compiling, errors, best = {}, {}, dict.fromkeys(tools, np.inf)
    for name in tools:
        began, tools[name] = time.perf_counter(), jax.jit(tools[name])
        errors[name] = np.abs(np.hstack(tools[name](VALUES)) / exact - 1).max()
        compiling[name] = time.perf_counter() - began
    for _ in range(1000):
        for name, tool in tools.items():
            began = time.perf_counter()
            jax.block_until_ready(tool(VALUES))
            best[name] = min(best[name], time.perf_counter() - began)
    for name in tools:
        print(
            f"{name:20} {1e6 * best[name]:6.0f} us, error {errors[name]:.0e}, "
            f"compiling {compiling[name]:.1f} s; lvjax takes {best['lvjax'] / best[name]:.2f} of this"
        )


if __name__ == "__main__":
    main()
