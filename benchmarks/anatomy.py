"""Where the time of one Lotka-Volterra refit goes, beside the arithmetic that it needs.

    taskset -c 0 python benchmarks/anatomy.py

Each stage of an iteration is compiled and timed alone, on one chunk. The arithmetic is counted by hand, with
an exponential as 20 operations, and priced at the rate of this core's matrix product.
"""

import jax
import numpy as np
from common import PAIRS, case, fastest, machine

import lvjax as lv
from lvjax import batching
from lvjax.compiling import compiled
from lvjax.fitting import rounds
from lvjax.fitting.core.filtering import Observed, gram, noise_sums
from lvjax.fitting.core.iteration import Lanes, maximise
from lvjax.fitting.core.jacobian import linearise
from lvjax.fitting.setup import pose

WIDTH, STEPS, REPLICATES = batching.CPU_CHUNK, 2, 8192

# A step has 6 stages and 21 weights, for 2 species, for the state and 2 tangents.
STEP = 6 * (2 * 20 + 4 + 2 * 8) + 21 * 2 * 3 * 2
# At each time, for 2 species: half of a symmetric product of k columns, and some 8 operations to make each.
OPERATIONS = {
    "path and two tangents": (PAIRS - 1) * STEPS * STEP,
    "noise step": PAIRS * 2 * 2 * (4 * 5 + 4 * 8),
    "normal equations": PAIRS * 2 * (7 * 8 + 7 * 8 + 20),
    "small matrices": 2 * 5 * 6**3,
}


def path_stage(curve, grid, lanes):
    path, columns, _ = linearise(curve, lanes.theta, grid)
    return path, columns(grid.used - 1)


def noise_stage(curve, grid, lanes):
    return noise_sums(Observed(lanes.logs, grid, True), lanes.psi, lanes.logs[::-1])


def path_and_gram_stage(curve, grid, lanes):
    path, columns, _ = linearise(curve, lanes.theta, grid)
    return gram(Observed(lanes.logs, grid, True), lanes.psi, path, columns, 7)


def main():
    jax.config.update("jax_enable_x64", True)
    process, times = case()
    batch = process.simulate(times, seed=1, replicates=REPLICATES)
    problem, start = pose(batch, start=process)
    points, grid = np.repeat(start.T, WIDTH, axis=1), problem.grid(STEPS)
    lanes = jax.device_put(
        Lanes(rounds.lane_logs(batch, np.arange(WIDTH)), points[:6], points[6:], np.zeros(WIDTH))
    )

    def stage(function):
        return lambda: jax.block_until_ready(compiled(function, problem.curve)(grid, lanes))

    def iterations(count, grid=grid):
        rules = rounds.rules_for(problem, 0, count)
        return lambda: jax.block_until_ready(compiled(maximise, problem.curve, True)(grid, rules, lanes))

    square = np.ones((512, 512))
    works = [*map(stage, (path_stage, noise_stage, path_and_gram_stage)), iterations(1), iterations(3)]
    works += [iterations(1, problem.grid(2 * STEPS)), lambda: square @ square]
    *chunks, product = fastest(works, rounds=60)
    path, noise, both, once, thrice, check = np.array(chunks) / WIDTH * 1e6
    whole = fastest([lambda: lv.fit(batch, start=process)], rounds=5)[0] / REPLICATES * 1e6
    rate, iteration = 2 * 512**3 / product / 1e6, (thrice - once) / 2

    print(f"{machine()}; matrix product: {rate / 1e3:.0f} Gflop/s\n{'':44}measured us  operations  limit us")
    one = sum(OPERATIONS.values())
    fine = one + OPERATIONS["path and two tangents"]
    measured = [path, noise, both - path, iteration - noise - both]
    rows = [(name, took, count) for (name, count), took in zip(OPERATIONS.items(), measured, strict=True)]
    rows += [("one iteration", iteration, one), ("three iterations", thrice, 3 * one)]
    rows += [("the check: a fourth, with twice the steps", check, fine)]
    rows += [("stragglers and the host", whole - thrice - check, 0), ("one refit", whole, 3 * one + fine)]
    for name, took, count in rows:
        print(f"{name:44}{took:11.1f}{count:12,}{count / rate:10.2f}")


if __name__ == "__main__":
    main()
