"""Refits a second for each likelihood that the filter serves, beside the exact one on the solved path.

    taskset -c 0 python benchmarks/likelihoods.py

Every series has 64 times, and every fit starts at the truth. `process_noise.py` has an outside peer.
"""

import dataclasses
import time
import warnings

import numpy as np
from common import case, machine

import lvjax as lv

REPLICATES = 2048


def cases():
    """Name, process, times, and the values that are held."""
    plain, times = case()
    model, own = plain.model, dataclasses.replace(plain.noise, omega=0.15)
    rare = dataclasses.replace(model, attack=10 * model.attack, gain=10 * model.gain)
    kinds = {
        "plain": ({}, times, None),
        "detection limit": ({"observation": lv.DetectionLimit(10)}, times, None),
        "Poisson": ({"model": rare, "initial": plain.initial / 10, "observation": lv.Poisson()}, times, None),
        # The filter treats a known omega as it does errors that are known count by count.
        "known errors": ({"noise": own}, times, {"omega": 0.15}),
        "two counts at each time": ({"noise": own}, np.repeat(times, 2), None),
    }
    for name, (changes, *rest) in kinds.items():
        yield name, dataclasses.replace(plain, **changes), *rest
        disturbed = dataclasses.replace(plain, **changes, process_noise=lv.ProcessNoise(0.15))
        yield f"{name}, process noise", disturbed, *rest


def main():
    print(machine())
    warnings.simplefilter("ignore", lv.LvjaxWarning)  # failures are printed
    for name, process, times, fixed in cases():
        batch = process.simulate(times, seed=1, replicates=REPLICATES)
        with lv.computing(path="solved"):
            lv.fit(batch[:2], start=process, fixed=fixed)
            began = time.process_time()
            fit = lv.fit(batch, start=process, fixed=fixed)
        print(
            f"{name:40} {REPLICATES / (time.process_time() - began):6.0f} fits/s  failed: {fit.failures}",
            flush=True,
        )


if __name__ == "__main__":
    main()
