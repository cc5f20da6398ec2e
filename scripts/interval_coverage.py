"""How often 95% intervals cover the truth: studentised bootstrap beside Wald."""

import warnings

import click
import numpy as np
import pandas as pd
from cycles import MODELS

import lvjax as lv


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--series", default=2000)
@click.option("--resamples", default=399)
@click.option("--pairs", multiple=True, type=int, default=(21, 64))
@click.option("--method", type=click.Choice(["parametric", "innovations"]), default="parametric")
def main(series, resamples, pairs, method):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    model = MODELS["lotka-volterra"]
    process = lv.Process(model, (33, 6), lv.OUNoise(sigma=0.25, phi=0.5, rho=0.3))
    truth = pd.Series(vars(model) | {"efficiency": model.gain / model.attack, "period": model.period(33, 6)})
    truth = pd.concat([truth, pd.Series(vars(process.noise))])

    def covers(intervals):
        return (intervals["lower"][truth.index] <= truth) & (truth <= intervals["upper"][truth.index])

    for count in pairs:
        fits = lv.fit(process.simulate(np.arange(count), seed=count, replicates=series), start=process)
        hits, failed = {"bootstrap": [], "Wald": []}, 0
        for number in np.flatnonzero(fits.converged):
            result = lv.bootstrap(fits[number], replicates=resamples, seed=int(number), method=method)
            failed += sum(result.failures.values())
            hits["bootstrap"].append(covers(result.conf_int(derived=True)))
            hits["Wald"].append(covers(result.fit.conf_int(derived=True)))
        print(
            f"\n{count} pairs: {series} series, {sum(fits.failures.values())} fits and {failed} refits failed"
        )
        print(f"standard error at 95%: {100 * np.sqrt(0.95 * 0.05 / series):.1f} points")
        table = pd.DataFrame({name: 100 * pd.DataFrame(rows).mean() for name, rows in hits.items()})
        print(table.T.round(1).to_string(), flush=True)


if __name__ == "__main__":
    main()
