"""Whether noise-free series of random systems give back their rates, with no starting values.

Each series has from 6 times to a cycle up to so many that it holds one and a half cycles.
"""

import dataclasses
import time
import warnings

import click
import numpy as np
from search_reliability import KINDS, random_system

import lvjax as lv

ALLOWED = 1e-4  # relative error of a parameter


def noise_free_series(kind, count, random):
    """The model, its series, and the times to a cycle."""
    density = np.exp(random.uniform(np.log(6), np.log(count / 1.5)))
    process, (first, second, *_) = random_system(kind, random, 0.1, (density, density))
    exact = dataclasses.replace(process, noise=lv.OUNoise(0))
    return process.model, exact.simulate(first + (second - first) * np.arange(count), seed=0), density


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--model", "models", type=click.Choice(KINDS), multiple=True, default=KINDS)
@click.option("--times", "counts", multiple=True, default=(20, 100, 1000, 2501, 20_000))
@click.option("--systems", default=4, help="Of each model and length.")
@click.option("--seed", default=0)
def main(models, counts, systems, seed):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    for model in models:
        for count in counts:
            errors, seconds = [], []
            for number in range(systems):
                random = np.random.default_rng([seed, count, number])
                truth, data, density = noise_free_series(getattr(lv, model), count, random)
                began = time.process_time()
                try:
                    fit = lv.fit(data, type(truth))
                    error = max(abs(fit.params[name] / value - 1) for name, value in vars(truth).items())
                    status = fit.status
                except lv.InputError as refusal:
                    error, status = np.inf, refusal
                errors.append(error)
                seconds.append(time.process_time() - began)
                if error > ALLOWED or status != "converged":
                    print(f"  system {number}, {density:.0f} times to a cycle: error {error:.1e}, {status}")
            right = sum(error <= ALLOWED for error in errors)
            print(
                f"{model}, {count} times: {right} of {systems} right; largest error {max(errors):.1e}; "
                f"slowest {max(seconds):.0f} s",
                flush=True,
            )


if __name__ == "__main__":
    main()
