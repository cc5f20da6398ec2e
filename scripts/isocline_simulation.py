"""The simulation in Zahedi's thesis (2008), beside its tables: python scripts/isocline_simulation.py

A Holling path from (200, 50) is observed 2,000 times. The first half, still closing in on the cycle, gives
the estimates; the second gives the variance and the tests.
"""

import click
import numpy as np
import pandas as pd
from cycles import MODELS

import lvjax as lv

PAIRS, WINDOW, ALPHA = 2000, 7, 0.05
VARIANCES = (0.0005, 0.001, 0.005, 0.01)

# As printed in the thesis, one value for each variance.
THESIS_MEDIANS = {
    "variance": (0.0004, 0.0008, 0.0039, 0.0092),
    "quadratic": (-0.0062, -0.0056, -0.0036, -0.0029),
    "linear": (1.3159, 1.1895, 0.797, 0.6628),
    "constant": (75.0602, 82.1294, 103.9421, 110.1739),
    "intercept": (4.6062, 4.6061, 4.6094, 4.6138),
    "half_saturation": (46.7337, 54.9277, 91.1289, 110.9176),
    "capacity": (259.0887, 269.112, 311.4028, 341.5827),
    "growth/attack": (1.6113, 1.4949, 1.1285, 0.9969),
    "gain/death": (1.4664, 1.5473, 1.9073, 2.095),
}
THESIS_ACCEPTANCE = {
    "p_slope_0": (0.9484, 0.9507, 0.9602, 0.9704),
    "p_t": (0.8209, 0.8588, 0.8914, 0.8884),
    "p_wilcoxon": (1.0, 1.0, 1.0, 1.0),
}


def true_values(model, variance):
    ratio = model.growth / model.attack
    return {
        "variance": variance,
        "quadratic": -ratio / model.capacity * np.exp(-1.5 * variance),
        "linear": ratio * (1 - model.half_saturation / model.capacity),
        "constant": ratio * model.half_saturation * np.exp(variance / 2),
        "intercept": np.log(model.death * model.half_saturation / (model.gain - model.death)),
        "half_saturation": model.half_saturation,
        "capacity": model.capacity,
        "growth/attack": ratio,
        "gain/death": model.gain / model.death,
    }


def report(level, result):
    variance, table = VARIANCES[level], result.table
    estimates = result.estimates["holling"].assign(variance=table["variance"])
    # The thesis's tables are matched only if it also dropped the fits with a falling parabola.
    kept = estimates[estimates["admissible"] & (estimates["linear"] > 0)]
    quartiles = kept[list(THESIS_MEDIANS)].quantile([0.25, 0.5, 0.75]).set_axis(["Q1", "median", "Q3"]).T
    quartiles.insert(0, "truth", pd.Series(true_values(MODELS["holling"], variance)))
    quartiles["thesis median"] = pd.Series({name: row[level] for name, row in THESIS_MEDIANS.items()})

    accepted = (table[list(THESIS_ACCEPTANCE)].dropna() >= ALPHA).mean()
    failed = table["failure"].notna().sum()
    tests = {
        "accepted": accepted,
        "s.e.": np.sqrt(accepted * (1 - accepted) / (len(table) - failed)),
        "thesis": pd.Series({name: row[level] for name, row in THESIS_ACCEPTANCE.items()}),
    }
    print(
        f"Variance {variance:g}: {len(table)} runs, {failed} failed, "
        f"{estimates['admissible'].mean():.3f} admissible, {len(kept) / len(table):.3f} kept"
    )
    print(quartiles.to_string(float_format="{:.4g}".format), end="\n\n")
    print(pd.DataFrame(tests).to_string(float_format="{:.3f}".format), end="\n\n")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--replicates", type=click.IntRange(min=1), default=5000)
@click.option("--step", type=click.FloatRange(min=0, min_open=True), default=1.0, help="Time between pairs.")
@click.option("--seed", type=click.IntRange(min=0), default=0)
def main(replicates, step, seed):
    times = step * np.arange(PAIRS)
    for level, variance in enumerate(VARIANCES):
        process = lv.Process(MODELS["holling"], initial=(200, 50), noise=lv.OUNoise(sigma=variance**0.5))
        batch = process.simulate(times, seed=seed * len(VARIANCES) + level, replicates=replicates)
        report(level, lv.isocline_analysis(batch, window=WINDOW, alpha=ALPHA, settled_at=times[PAIRS // 2]))


if __name__ == "__main__":
    main()
