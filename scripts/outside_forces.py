"""Whether the manual's three forced models recover their parameters, from 60 pairs of counts each."""

import dataclasses

import click
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

import lvjax as lv

RATES = {"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8}
NOISE, PAIRS = lv.OUNoise(sigma=0.25, phi=0.5), 60


class Harvested(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float
    harvest: float

    def rates(self, prey, predator, time):
        trapped = jnp.where(time >= 1930, self.harvest, 0)
        return self.growth - self.attack * predator, self.gain * prey - self.death - trapped


class Chemostat(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float

    def rates(self, prey, predator, time):
        dilution = jnp.where(time < 30, 0.1, 0.25)
        return self.growth - self.attack * predator - dilution, self.gain * prey - self.death - dilution


class Warmed(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float
    warming: float
    days: tuple = eqx.field(static=True)
    degrees: tuple = eqx.field(static=True)

    signed = ("warming",)

    def rates(self, prey, predator, time):
        temperature = jnp.interp(time, np.array(self.days), np.array(self.degrees))
        growth = self.growth * jnp.exp(self.warming * (temperature - 15))
        return growth - self.attack * predator, self.gain * prey - self.death


WEATHER = {"days": (0, 10, 20, 30, 40, 50, 60), "degrees": (11.2, 14.0, 18.3, 19.1, 16.4, 12.5, 10.8)}
HARVESTED = lv.Process(Harvested(**RATES, harvest=0.3), (33, 6), NOISE, origin=1900)
CASES = {
    "harvest": HARVESTED,
    "chemostat": lv.Process(Chemostat(**RATES), (33, 6), NOISE),
    "temperature": lv.Process(Warmed(**RATES, warming=0.07, **WEATHER), (33, 6), NOISE),
    "disturbed": dataclasses.replace(
        HARVESTED, noise=lv.OUNoise(sigma=0.25), process_noise=lv.ProcessNoise(0.05)
    ),
}


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--case", "cases", type=click.Choice(list(CASES)), multiple=True, default=list(CASES))
@click.option("--replicates", default=1000)
def main(cases, replicates):
    for case in cases:
        process = CASES[case]
        batch = process.simulate(process.origin + np.arange(PAIRS), seed=0, replicates=replicates)
        fits = lv.fit(batch, start=process)
        truth = pd.Series({name: getattr(process.model, name, None) for name in fits.params}).dropna()
        errors = (100 * (fits.params[truth.index] / truth.astype(float) - 1))[fits.converged]
        table = pd.DataFrame({"bias, %": errors.mean(), "its error": errors.sem(), "sd, %": errors.std()})
        print(f"{case}: {len(errors)} of {replicates} fits converged\n{table.round(2)}\n", flush=True)


if __name__ == "__main__":
    main()
