"""How much evidence of a cycle the search finds in noise, beside the threshold of the no-cycle warning."""

import warnings

import click
import jax
import numpy as np

import lvjax as lv
from lvjax.fitting.result.diagnostics import chance_evidence, cycle_evidence


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--replicates", default=200)
def main(replicates):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    jax.config.update("jax_enable_x64", True)
    at_rest = lv.LotkaVolterra(growth=1, attack=1, gain=1, death=1)
    for count in (12, 21, 64, 128):
        for phi in (0, 0.7):
            process = lv.Process(at_rest, (1, 1), lv.OUNoise(sigma=0.3, phi=phi))
            fit = lv.fit(process.simulate(np.arange(count), seed=count, replicates=replicates))
            evidence = cycle_evidence(fit._estimation)
            print(
                f"{count} pairs, phi {phi}: 95% point {np.nanquantile(evidence, 0.95):.1f}, threshold "
                f"{chance_evidence(count):.1f}, warned of {np.mean(evidence < chance_evidence(count)):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
