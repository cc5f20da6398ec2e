"""How often clean series are said to hold an outlier or to need two sigmas, and a wild count is found."""

import warnings

import click
import jax
import numpy as np

import lvjax as lv
from lvjax.fitting.result.outliers import error_cautions

MODEL = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)


def messages(batch, process):
    """For each series, fitted from the truth: the warning about its errors, or nothing."""
    fits = lv.fit(batch, start=process)
    start = fits._problem.point(process)[None]
    return [
        "".join(error_cautions(fits._problem, batch[row], fits._solution.take([row]), start))
        for row in range(batch.replicates)
    ]


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--clean", default=500)
@click.option("--spoiled", default=50, help="Series with one count ten times too large or too small.")
def main(clean, spoiled):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    process = lv.Process(MODEL, (33, 6), lv.OUNoise(sigma=0.25, phi=0.5, rho=0.3))
    for count in (12, 21, 60):
        said = messages(process.simulate(range(count), seed=count, replicates=clean), process)
        outliers, sigmas = (sum(words in text for text in said) for words in ("outlier", "sigma per species"))
        batch = process.simulate(range(count), seed=count + 1, replicates=spoiled)
        counts, rows = np.array([batch.prey, batch.predator]), random.integers(count, size=spoiled)
        counts[random.integers(2, size=spoiled), range(spoiled), rows] *= random.choice([0.1, 10], spoiled)
        said = messages(lv.Series(batch.times, *counts), process)
        found = sum(f"(row {row + 1} " in text for row, text in zip(rows, said, strict=True))
        print(
            f"{count} pairs: of {clean} clean series, {outliers} with an outlier and {sigmas} with two "
            f"sigmas; the wild count's row named in {found} of {spoiled}",
            flush=True,
        )


if __name__ == "__main__":
    main()
