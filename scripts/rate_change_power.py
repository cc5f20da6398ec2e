"""Size and power at 5% of the test for a change of rates, at 64 pairs with the change in the middle."""

import dataclasses
import warnings

import click
import jax
import numpy as np
from cycles import MODELS

import lvjax as lv

TIMES, CHANGE = np.arange(64.0), 32.0


def simulate(before, ratio, replicates):
    """Death is multiplied by `ratio` at the change; the state and the noise carry on."""
    model = dataclasses.replace(before.model, death=ratio * before.model.death)
    after = lv.Process(model, before.path([CHANGE])[0], before.noise, origin=CHANGE)
    factor = np.where(TIMES[:, None] > CHANGE, after.path(TIMES) / before.path(TIMES), 1)
    batch = before.simulate(TIMES, seed=round(100 * ratio), replicates=replicates)
    return lv.Series(TIMES, batch.prey * factor[:, 0], batch.predator * factor[:, 1])


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--replicates", default=2000, help="Without a change; a quarter as many with one.")
@click.option("--resamples", default=19)
def main(replicates, resamples):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    jax.config.update("jax_enable_x64", True)
    process = lv.Process(MODELS["lotka-volterra"], (33, 6), lv.OUNoise(sigma=0.25, phi=0.5, rho=0.3))
    for ratio in (1, 1.05, 1.2):
        batch = simulate(process, ratio, replicates if ratio == 1 else replicates // 4)
        for rates in (None, "death"):
            test = lv.rate_change_test(batch, CHANGE, rates=rates, start=process, replicates=resamples)
            rejected = test.pvalue[~np.isnan(test.pvalue)] <= 0.05
            print(
                f"death x {ratio}, testing {rates or 'all rates'}: {rejected.mean():.1%} (standard error "
                f"{rejected.std() / len(rejected) ** 0.5:.1%}); {sum(test.failures.values())} of "
                f"{batch.replicates} series and {test.failed_resamples.sum()} resamples failed",
                flush=True,
            )


if __name__ == "__main__":
    main()
