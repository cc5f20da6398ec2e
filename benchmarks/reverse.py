"""What a gradient of the log-likelihood costs under `jit`, in values of it, and in memory.

    taskset -c 0 python benchmarks/reverse.py

The memory is XLA's own account of the working space of the gradient's program.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import case, fastest, machine, timed

import lvjax as lv

LONG = 10_000


class Learned(lv.Model):
    """The functional response is a network."""

    growth: float
    efficiency: float
    death: float
    network: eqx.nn.MLP

    def rates(self, prey, predator):
        eaten = 0.025 * prey * jnp.exp(self.network(prey / 50))
        return self.growth - eaten * predator / prey, self.efficiency * eaten - self.death


def processes():
    plain = case()[0]
    damped = lv.LogisticLotkaVolterra(growth=0.55, capacity=300, attack=0.028, gain=0.024, death=0.8)
    network = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))  # 1,153 weights
    return {
        "plain": plain,
        "process noise": dataclasses.replace(plain, model=damped, process_noise=lv.ProcessNoise(0.15)),
        "network": dataclasses.replace(plain, model=Learned(0.55, 0.9, 0.8, network)),
    }


def programs(process, count):
    """The value and the gradient, each as a function of nothing; and the gradient's megabytes."""
    arrays, rest = eqx.partition(process, eqx.is_inexact_array)
    data = process.simulate(np.arange(count), seed=0)

    def llf(arrays):
        return eqx.combine(arrays, rest).log_likelihood(data)

    value, gradient = (jax.jit(one).lower(arrays).compile() for one in (llf, jax.value_and_grad(llf)))
    works = [
        functools.partial(lambda one: jax.block_until_ready(one(arrays)), one) for one in (value, gradient)
    ]
    return works, gradient.memory_analysis().temp_size_in_bytes / 1e6


def main():
    jax.config.update("jax_enable_x64", True)
    print(machine())
    print(
        f"{'':14}{'times':>7}{'value, ms':>11}{'gradient':>10}{'in values':>11}{'MB':>7}{'compiling, s':>14}"
    )
    for name, process in processes().items():
        for count in (64, LONG):
            compiling, (works, memory) = timed(functools.partial(programs, process, count))
            value, gradient = 1e3 * fastest(works, rounds=2 if count == LONG else 20)
            costs = f"{value:11.2f}{gradient:10.2f}{gradient / value:11.1f}"
            print(f"{name:14}{count:7,}{costs}{memory:7.1f}{compiling:14.1f}", flush=True)


if __name__ == "__main__":
    main()
