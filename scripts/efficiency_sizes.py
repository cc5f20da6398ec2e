"""How often each efficiency test rejects a true null at 5%, in each tail. Fits start at the truth."""

import warnings

import click
import numpy as np
import pandas as pd
from cycles import MODELS

import lvjax as lv
from lvjax.inference.hypothesis import bootstrap_pvalue, normal_pvalue

CYCLES = {"strong": (33, 6), "weak": (33, 16)}
TAILS = ("greater", "less")


def sizes(process, count, replicates, resamples):
    batch = process.simulate(np.arange(count), seed=count, replicates=replicates)
    null, row = process.model.gain / process.model.attack, {}
    tests = {"bootstrap": lv.efficiency_test(batch, null, start=process, replicates=resamples)}
    tests["likelihood-ratio"] = tests["bootstrap"]  # the same signed root, read against the normal law
    tests |= {
        method: lv.efficiency_test(batch, null, method=method, start=process)
        for method in ("wald", "plug-in")
    }
    tests["exact"] = lv.efficiency_test(batch, null, known=process)
    for method, test in tests.items():
        if method == "bootstrap":
            pvalues = [bootstrap_pvalue(test.statistic, test.resampled, tail) for tail in TAILS]
        else:
            pvalues = [normal_pvalue(test.statistic, tail) for tail in TAILS]
        row[method] = " / ".join(f"{100 * np.mean(p[~np.isnan(p)] <= 0.05):.1f}" for p in pvalues)
    failed = sum(tests["bootstrap"].failures.values())
    return row | {"failed series": failed, "failed resamples": tests["bootstrap"].failed_resamples.sum()}


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--replicates", default=4000)
@click.option("--resamples", default=39, help="With 19, 39, 59, ... a test at 5% loses no size to rounding.")
@click.option("--pairs", multiple=True, type=int, default=(20, 50, 200))
@click.option("--cycle", "cycles", multiple=True, type=click.Choice(list(CYCLES)), default=tuple(CYCLES))
def main(replicates, resamples, pairs, cycles):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    rows = {}
    for cycle in cycles:
        process = lv.Process(MODELS["lotka-volterra"], CYCLES[cycle], lv.OUNoise(sigma=0.25, phi=0.5, rho=0))
        for count in pairs:
            rows[cycle, count] = sizes(process, count, replicates, resamples)
            click.echo(f"{cycle}, {count}: {rows[cycle, count]}", err=True)
    print(f"Per cent rejected, upper / lower tail; standard error {100 * np.sqrt(0.0475 / replicates):.2f}")
    print(pd.DataFrame(rows).T.to_string())


if __name__ == "__main__":
    main()
