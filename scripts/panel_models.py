"""Simulated threshold panels, shared by the panel scripts, the benchmark and the tests."""

import numpy as np

import lvjax as lv
from lvjax.data.panel import Panel

# Lower regime, upper regime (each: intercept, predator, prey), threshold, error variance.
# Groups 2 and 3 of Table 1 in Yao, Tong, Finkenstädt and Stenseth (2000).
PAPER_GROUP_2 = (-0.28, 0.11, 0.35), (-0.07, 0.43, 0.53), -0.58, 0.46
PAPER_GROUP_3 = (-0.46, 0.64, -0.03), (0.15, 0.45, 0.06), -0.26, 0.65
# Three invented kinds that 25 years can tell apart: the predator follows the prey, avoids it, or alternates.
PLANTED = {
    "west": ((-0.2, 0.1, 0.7), (0.0, 0.3, 0.9), -0.3, 0.09),
    "central": ((0.2, 0.3, -0.9), (0.0, 0.1, -0.7), 0.0, 0.09),
    "east": ((0.0, -0.9, 0.1), (0.1, -0.8, 0.2), 0.3, 0.09),
}
# No straight line comes near this one: the predator does worst at middling prey.
V_SHAPED = (0.0, 0.2, -0.9), (0.0, 0.2, 0.9), 0.0, 0.09
BURN_IN = 100


def simulate_logs(rng, kind, shape, years=25):
    """Log abundances of shape (*shape, years, 2). The prey is an AR(2) of variance 1 with a 10-year cycle."""
    lower, upper, threshold, variance = kind
    first, second = 2 * 0.85 * np.cos(2 * np.pi / 10), -(0.85**2)
    shock = np.sqrt((1 + second) * ((1 - second) ** 2 - first**2) / (1 - second))
    prey, predator = np.zeros((2, BURN_IN + years, *shape))
    for t in range(2, BURN_IN + years):
        prey[t] = first * prey[t - 1] + second * prey[t - 2] + shock * rng.standard_normal(shape)
        below, above = (a + b * predator[t - 1] + c * prey[t - 1] for a, b, c in (lower, upper))
        error = np.sqrt(variance) * rng.standard_normal(shape)
        predator[t] = np.where(prey[t - 1] <= threshold, below, above) + error
    return np.moveaxis(np.stack([prey, predator], axis=-1)[BURN_IN:], 0, -2)


def as_panel(logs, names=None):
    names = names or [f"site-{k + 1}" for k in range(len(logs))]
    years = np.arange(1, logs.shape[1] + 1)
    return Panel({name: lv.Series(years, *np.exp(site).T) for name, site in zip(names, logs, strict=True)})


def planted_panel(rng, sites_each):
    """Each site's name starts with that of its true group."""
    logs = np.concatenate([simulate_logs(rng, kind, (sites_each,)) for kind in PLANTED.values()])
    return as_panel(logs, [f"{region}-{k + 1}" for region in PLANTED for k in range(sites_each)])


def is_recovered(result):
    regions = [{site.split("-")[0] for site in sites} for sites in result.groups.values()]
    return len(regions) == len(PLANTED) and all(len(found) == 1 for found in regions)
