"""NUTS on the hare-lynx counts, with the priors of Carpenter's Stan case study (2018).

    taskset -c 0 python benchmarks/posterior.py [REFERENCE.csv]

The reference summarises posteriordb's 10,000 draws for that study. It has the columns `mean`, `sd`, `q10`,
`q50` and `q90`, and a row for each of `NAMES`, in that order. Differences from it are given in Monte Carlo
standard errors, of both samples together. Exits 1 if one is over 3.5. Times are the processor's.
"""

import sys
import time

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from common import machine
from jax.scipy.stats import norm

import lvjax as lv

jax.config.update("jax_enable_x64", True)
CHAINS, WARM_UP, DRAWS, REFERENCE_DRAWS = 4, 500, 2500, 10_000
NAMES = ["growth", "attack", "death", "gain", "prey0", "predator0", "sigma_prey", "sigma_predator"]
START = np.log([0.5, 0.025, 0.8, 0.025, 30, 5, 0.4, 0.4])
DATA = lv.example("hare_lynx")


def log_posterior(logs):
    rates, initial, sigma = jnp.split(jnp.exp(logs), [4, 6])
    model = lv.LotkaVolterra(**dict(zip(NAMES, rates, strict=False)))
    prior = norm.logpdf(rates, np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])) + logs[:4]
    prior = prior.sum() + norm.logpdf(logs[4:6], np.log(10)).sum() + norm.logpdf(logs[6:], -1).sum()
    return prior + lv.Process(model, initial, lv.OUNoise(sigma), origin=1900).log_likelihood(DATA)


@jax.jit
def chain(key):
    warm_key, draw_key = jax.random.split(key)
    warm_up = blackjax.window_adaptation(blackjax.nuts, log_posterior, is_mass_matrix_diagonal=False)
    (state, tuning), _ = warm_up.run(warm_key, jnp.asarray(START), WARM_UP)

    def step(state, key):
        state, info = blackjax.nuts(log_posterior, **tuning).step(key, state)
        return state, (jnp.exp(state.position), info.is_divergent)

    return jax.lax.scan(step, state, jax.random.split(draw_key, DRAWS))[1]


def effective(values):
    return np.asarray(blackjax.ess(np.asarray(values, float)))


def differences(draws, reference):
    """Each summary is the mean of some function of a draw, and gets the standard error of that mean."""
    mean, sd = reference["mean"].to_numpy(), reference["sd"].to_numpy()
    terms = {"mean": draws - mean, "variance": (draws - mean) ** 2 - sd**2}
    terms |= {f"q{q}": (draws < reference[f"q{q}"].to_numpy()) - q / 100 for q in (10, 50, 90)}
    return {
        name: term.mean(axis=(0, 1))
        / term.std(axis=(0, 1))
        / np.sqrt(1 / effective(term) + 1 / REFERENCE_DRAWS)
        for name, term in terms.items()
    }


def main():
    keys, began = jax.random.split(jax.random.key(0), CHAINS), time.process_time()
    sample, compiled = chain.lower(keys[0]).compile(), time.process_time()
    draws, divergent = map(np.array, zip(*map(sample, keys), strict=True))
    seconds, sizes = time.process_time() - compiled, effective(draws)
    table = {"mean": draws.mean(axis=(0, 1)), "sd": draws.std(axis=(0, 1)), "effective": sizes}
    print(machine())
    print(pd.DataFrame(table | {"r_hat": np.asarray(blackjax.rhat(draws))}, NAMES).round(4))
    print(
        f"{sizes.min() / seconds:.0f} effective draws a second for the slowest parameter, warm-up included: "
        f"{seconds:.1f} s, after {compiled - began:.1f} s of compiling. {divergent.sum()} divergent."
    )
    if len(sys.argv) > 1:
        errors = pd.DataFrame(differences(draws, pd.read_csv(sys.argv[1])), NAMES)
        print(errors.round(1))
        sys.exit(int(not (errors.abs() < 3.5).all(axis=None)))


if __name__ == "__main__":
    main()
