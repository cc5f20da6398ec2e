"""Species counted in turn, half a day apart: whether intervals for rho hold the truth, and aliases win."""

import collections
import warnings

import click
import numpy as np

import lvjax as lv

MODEL = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
STRONG, WEAK = (28, 12), (33, 15)


def staggered(process, days, series, seed):
    data = process.simulate(np.arange(2 * days) / 2, seed=seed, replicates=series)
    noon = np.arange(2 * days) % 2 == 1
    return lv.Series(data.times, np.where(noon, np.nan, data.prey), np.where(noon, data.predator, np.nan))


def share(hits):
    rate = np.mean(hits)
    error = np.sqrt(rate * (1 - rate) / len(hits))
    return f"{sum(hits)} of {len(hits)} ({rate:.1%}, standard error {error:.1%})"


def intervals(fit, resamples, seed):
    refits = lv.bootstrap(fit, replicates=resamples, seed=seed)
    yield "Wald", fit.conf_int().loc["rho"]
    for method in ("studentised", "basic", "percentile"):
        yield method, refits.conf_int(method=method).loc["rho"]
    yield "profile", lv.profile(fit, "rho").conf_int()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--series", default=200)
@click.option("--days", default=30)
@click.option("--resamples", default=99)
@click.option("--phi", default=0.0)
@click.option("--rho", default=0.0)
def main(series, days, resamples, phi, rho):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    noise = lv.OUNoise(sigma=0.15, phi=phi, rho=rho)
    fits = lv.fit(staggered(lv.Process(MODEL, STRONG, noise), days, series, seed=1))
    held = collections.defaultdict(list)
    for number in np.flatnonzero(fits.converged):
        for name, (lower, upper) in intervals(fits[number], resamples, int(number)):
            held[name].append(lower <= rho <= upper)
    print(f"Failed fits: {fits.failures or 'none'}. rho undetermined in {np.isinf(fits.bse['rho']).sum()}.")
    for name, hits in held.items():
        print(f"The 95% {name} interval holds rho = {rho:g} in {share(hits)}", flush=True)

    fits = lv.fit(staggered(lv.Process(MODEL, WEAK, noise), days, series, seed=2))
    truth = float(MODEL.period(*WEAK))
    print(f"Weak cycles of period {truth:.3g}. Failed fits: {fits.failures or 'none'}.")
    print(f"An alias (a period under 2 days) wins in {share(fits.period < 2)}")
    print(f"The period is within 10% of the truth in {share(np.abs(fits.period / truth - 1) < 0.1)}")


if __name__ == "__main__":
    main()
