"""How often each model is chosen, on simulated cycles of each: python scripts/model_choice.py"""

import warnings

import click
import pandas as pd
from cycles import MODELS, PAIRS, field_design

import lvjax as lv


def stepwise_shares(batch):
    table = lv.isocline_analysis(batch, window=3).table
    counts = table["choice"].value_counts(sort=False).to_dict() | {"failed": table["failure"].notna().sum()}
    return pd.Series(counts) / len(table)


def likelihood_shares(batch):
    table = lv.compare(batch)
    counts = table["weight"].idxmax(axis=1).value_counts().reindex(list(MODELS), fill_value=0)
    counts["a fit did not converge"] = (~table["converged"]).any(axis=1).sum()
    return counts / len(table)


def show(title, shares, replicates):
    print(f"{title}: {replicates} series of each model, standard errors at most {0.5 / replicates**0.5:.3f}")
    table = pd.DataFrame(shares).T.rename_axis(columns="truth")
    print(table.to_string(float_format="{:.3f}".format), end="\n\n")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--replicates", type=click.IntRange(min=1), default=5000)
@click.option("--compared", type=click.IntRange(min=0), default=25, help="How many of them `compare` gets.")
@click.option("--sigma", type=click.FloatRange(min=0, min_open=True), default=0.1)
@click.option("--seed", type=click.IntRange(min=0), default=0)
def main(replicates, compared, sigma, seed):
    batches = {}
    for number, name in enumerate(MODELS):
        process, times = field_design(name, sigma)
        batches[name] = process.simulate(times, seed=seed * len(MODELS) + number, replicates=replicates)
    print(f"{PAIRS} pairs, sigma {sigma:g}\n")
    show("Step-wise rule", {name: stepwise_shares(batch) for name, batch in batches.items()}, replicates)
    if compared := min(compared, replicates):
        warnings.simplefilter("ignore", lv.LvjaxWarning)
        shares = {name: likelihood_shares(batch[:compared]) for name, batch in batches.items()}
        show("compare, by AICc", shares, compared)


if __name__ == "__main__":
    main()
