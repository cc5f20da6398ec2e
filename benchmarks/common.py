"""The work that the benchmarks share, and how they time it."""

import importlib.metadata
import os
import platform
import time

import numpy as np

import lvjax as lv

PAIRS = 64
NOISE = {"sigma": 0.25, "phi": 0.5, "rho": 0.3}

# (values, initial state, time step). Each gives about ten observations to a cycle.
CASES = {
    "LotkaVolterra": ({"growth": 0.55, "attack": 0.028, "gain": 0.024, "death": 0.8}, (33, 6), 1.0),
    "Holling": (
        {"growth": 1.0, "capacity": 250, "attack": 0.5, "half_saturation": 60, "gain": 1.5, "death": 0.8},
        (150, 120),
        1.2,
    ),
    "Hanski": (
        {"growth": 5.4, "capacity": 150, "attack": 600, "half_saturation": 5}
        | {"predator_growth": 2.8, "prey_per_predator": 100},
        (80, 0.15),
        0.29,
    ),
    "Arditi": (
        {
            "growth": 0.065,
            "capacity": 150,
            "attack": 0.1235,
            "interference": 1.3,
            "gain": 0.06,
            "death": 0.024,
        },
        (90, 40),
        70.0,
    ),
}


def case(name="LotkaVolterra", pairs=PAIRS, **noise):
    """A process and its times."""
    values, initial, step = CASES[name]
    noise = NOISE | {"phi": NOISE["phi"] ** (1 / step)} | noise
    return lv.Process(getattr(lv, name)(**values), initial, lv.OUNoise(**noise)), step * np.arange(pairs)


def logs(batch):
    return np.log(np.stack([batch.prey, batch.predator], axis=-1))


def timed(work):
    """(seconds, result)"""
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def fastest(works, rounds=3):
    """The least time of each work. They take turns, so that a busy moment favours none."""
    return np.min([[timed(work)[0] for work in works] for _ in range(rounds)], axis=0)


def machine():
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "diffrax"))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return f"Python {platform.python_version()}, {versions}, {platform.machine()}, {cores} core(s)"
