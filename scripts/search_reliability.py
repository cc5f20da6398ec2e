"""How often the search does as well as a start at the truth, on random systems in random units.

Tune the search with --seed 0 only. The default seed is kept for measuring, and must change if its misses are
ever used to improve the search.
"""

import warnings

import click
import numpy as np

import lvjax as lv
from lvjax.dynamics.cycle import limit_cycle
from lvjax.dynamics.model import parameter_units

KINDS = ("LotkaVolterra", "LogisticLotkaVolterra", "Holling", "Hanski", "Arditi")
_SYSTEMS_PER_SEED = 100_000  # so that two seeds share no errors either


def random_lotka_volterra(random):
    """A model, a state and the period: from gentle cycles to swings of a hundredfold and more."""
    ratio = np.exp(random.uniform(-1.4, 1.4))
    model = lv.LotkaVolterra(growth=ratio, attack=ratio, gain=1, death=1)
    angle, size = random.uniform(0, 2 * np.pi), random.uniform(0.4, 1.8)
    initial = np.exp(size * np.array([np.cos(angle), np.sin(angle)]))
    return model, initial, model.period(*initial)


def random_logistic(random):
    """The same with crowding, so that the swings halve in one to thirty cycles."""
    model, initial, period = random_lotka_volterra(random)
    capacity = np.sqrt(model.growth) * 4.5 * np.exp(random.uniform(0, np.log(30)))
    values = {"growth": model.growth, "attack": model.attack, "gain": 1, "death": 1}
    return lv.LogisticLotkaVolterra(capacity=capacity, **values), initial, period


def random_cycle(kind, random):
    """Of a model with a limit cycle, along which the prey swings between threefold and a thousandfold."""
    while True:
        u = random.uniform
        values = {
            lv.Holling: {
                "half_saturation": u(0.1, 0.5),
                "gain": (gain := u(0.5, 3)),
                "death": gain * u(0.2, 0.7),
            },
            lv.Hanski: {
                "half_saturation": u(0.02, 0.2),
                "predator_growth": u(0.1, 0.6),
                "prey_per_predator": u(0.3, 1.5),
            },
            lv.Arditi: {
                "interference": u(0.5, 0.8),
                "gain": (gain := u(0.5, 1.5)),
                "death": gain * u(0.3, 0.6),
            },
        }[kind]
        model = kind(growth=1, capacity=1, attack=1, **values)
        cycle = limit_cycle(model)
        if cycle and 3 < cycle.prey_range[1] / cycle.prey_range[0] < 1000:
            return model, cycle.path[random.integers(len(cycle.path))], cycle.period


def random_system(kind, random, most_sigma, gaps_per_cycle=(6, 22)):
    simple = {lv.LotkaVolterra: random_lotka_volterra, lv.LogisticLotkaVolterra: random_logistic}
    model, initial, period = simple[kind](random) if kind in simple else random_cycle(kind, random)
    counts, gap = np.exp(random.uniform(-8, 12, 2)), np.exp(random.uniform(-2, 4))
    units = np.r_[counts, gap * random.uniform(*gaps_per_cycle) / period]
    values = {
        name: getattr(model, name) * np.prod(units**powers) for name, powers in parameter_units(kind).items()
    }
    noise = lv.OUNoise(
        random.uniform(0.05, most_sigma), random.uniform(0, 0.8) ** (1 / gap), random.uniform(-0.6, 0.6)
    )
    times = random.uniform(0, 2000) + gap * np.arange(random.integers(30, 101))
    return lv.Process(kind(**values), initial * counts, noise, origin=times[0]), times


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--model", type=click.Choice(KINDS), default="LotkaVolterra")
@click.option("--systems", default=200)
@click.option("--most-sigma", default=0.4)
@click.option("--seed", default=2718)
def main(model, systems, most_sigma, seed):
    warnings.simplefilter("ignore", lv.LvjaxWarning)
    kind, misses, unconverged = getattr(lv, model), 0, 0
    for number in range(systems):
        random = np.random.default_rng([seed, number])
        process, times = random_system(kind, random, most_sigma)
        data = process.simulate(times, seed=seed * _SYSTEMS_PER_SEED + number, replicates=1)
        searched, informed = lv.fit(data, kind), lv.fit(data, start=process)
        unconverged += not searched.converged[0]
        if not searched.llf[0] >= np.nan_to_num(informed.llf[0], nan=-np.inf) - 0.01:
            misses += 1
            print(
                f"system {number}: search {searched.llf[0]:.3f}, from the truth {informed.llf[0]:.3f}",
                flush=True,
            )
    print(f"{model}: as good in {systems - misses} of {systems}; {unconverged} searches did not converge")


if __name__ == "__main__":
    main()
