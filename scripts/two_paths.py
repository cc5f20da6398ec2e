"""How closely the expanded path agrees with the solved one, on random systems in random units.

The systems take turns: Lotka-Volterra at 30 to 100 pairs, at 12 pairs, with a weak cycle, at uneven times and
with missing counts; then Holling. Each batch is fitted from the truth on both paths, and tested at its true
efficiency. A distance is the largest among the parameters, in the solved fit's standard errors, with phi
taken as the correlation over a typical gap.
"""

import dataclasses
import warnings
from unittest import mock

import click
import numpy as np
import pandas as pd
from search_reliability import random_system

import lvjax as lv
from lvjax.fitting import setup
from lvjax.kernels.compiling import LARGE_BATCH

KINDS = ("ordinary", "12 pairs", "weak cycle", "uneven", "missing", "Holling")
AGREEMENT = 0.02
ONE_ERROR = 0.3173  # the alpha of an interval that reaches one standard error each way


def random_batch(kind, random, replicates):
    model, most_sigma = (lv.Holling, 0.15) if kind == "Holling" else (lv.LotkaVolterra, 0.3)
    process, times = random_system(model, random, most_sigma)
    if kind == "12 pairs":
        times = times[:12]
    elif kind == "weak cycle":  # it swings by two or three times the noise
        angle, size = random.uniform(0, 2 * np.pi), random.uniform(2, 3) * process.noise.sigma
        offsets = size * np.array([np.cos(angle), np.sin(angle)])
        equilibrium = np.array(
            [process.model.death / process.model.gain, process.model.growth / process.model.attack]
        )
        process = dataclasses.replace(process, initial=equilibrium * np.exp(offsets))
    elif kind == "uneven":
        times = times + (times[1] - times[0]) * np.r_[0, random.uniform(-0.45, 0.45, len(times) - 1)]
    batch = process.simulate(times, seed=int(random.integers(2**31)), replicates=replicates)
    lost = random.random((2, *batch.prey.shape)) < 0.1 * (kind == "missing")
    return process, lv.Series(times, *np.where(lost, np.nan, [batch.prey, batch.predator]))


def analysed(process, batch, path):
    model = process.model
    null = model.gain / model.attack
    with lv.computing(path=path, backend="xla" if path == "auto" else None):
        fit = lv.fit(batch, start=process)
        test = lv.efficiency_test(batch, null, method="likelihood-ratio", start=process)
    ends = fit.conf_int()["growth"]
    return fit, (ends["lower"] < model.growth) & (model.growth < ends["upper"]), test.pvalue <= 0.05


def distances(fit, other):
    gap = np.median(np.diff(fit.data.times))
    table, memory = np.abs(fit.params - other.params) / other.bse, other.params["phi"] ** gap
    ends = other.conf_int(ONE_ERROR)["phi"] ** gap
    error = np.maximum(ends["upper"] - memory, (ends["upper"] - ends["lower"]) / 2)
    table["phi"] = np.abs(fit.params["phi"] ** gap - memory) / error
    return table.max(axis=1).to_numpy()


def tight_fit(process, batch):
    """A batch fitted as one series is, to every printed digit."""
    with mock.patch.object(setup, "BATCH", setup.TIGHT):
        return lv.fit(batch, start=process)


def compare(process, batch):
    (auto, *rates), (solved, *solved_rates) = (analysed(process, batch, path) for path in ("auto", "solved"))
    distance = distances(auto, solved)
    apart = auto.converged & solved.converged & (distance > AGREEMENT)
    right = np.zeros(0, bool)
    if apart.any():
        few = lv.Series(batch.times, batch.prey[apart], batch.predator[apart])
        right = distances(auto[apart], tight_fit(process, few)) <= AGREEMENT
    return {
        "fits": len(distance),
        "expanded": auto.path_counts["expanded"],
        "apart": apart.sum(),
        "expanded right": right.sum(),
        "other peak": np.sum(~right & (np.abs(auto.llf - solved.llf)[apart] > 1e-3)),
        "failed": np.sum(~auto.converged),
        "failed, solved": np.sum(~solved.converged),
        "covered": rates[0].sum(),
        "covered, solved": solved_rates[0].sum(),
        "rejected": rates[1].sum(),
        "rejected, solved": solved_rates[1].sum(),
    }


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--systems", default=200)
@click.option("--seed", default=0)
def main(systems, seed):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    rows = []
    for number in range(systems):
        kind, random = KINDS[number % len(KINDS)], np.random.default_rng([seed, number])
        rows.append({"kind": kind} | compare(*random_batch(kind, random, LARGE_BATCH)))
    table = pd.DataFrame(rows).groupby("kind", sort=False).sum()
    table.loc["all"] = table.sum()
    print(table.to_string())
    print(
        f"Within {AGREEMENT} standard errors: {1 - table.loc['all', 'apart'] / table.loc['all', 'fits']:.3%}."
    )
    print("Of those apart, the expanded path is right where it agrees with a fit to every printed digit.")
    print("Among the rest, a log-likelihood that differs by over 0.001 counts as another peak.")


if __name__ == "__main__":
    main()
