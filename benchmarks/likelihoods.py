"""Refits a second for each kind of counts, beside the same refits in another checkout of lvjax.

    git worktree add ../before COMMIT
    taskset -c 0 python benchmarks/likelihoods.py ../before

Each job refits 2,000 series of 48 times from the truth, after it has compiled. The joint fit is a test's
resamples of four sites, each fitted jointly and site by site. `process_noise.py` has an outside peer.
"""

import dataclasses
import functools

import numpy as np
from checkouts import racing
from common import case

import lvjax as lv

REPLICATES, PAIRS, SITES, PANELS = 2000, 48, 4, 199
SAME = 0.01  # in log-likelihood
DRIFT = {"process_noise": lv.ProcessNoise(0.15)}


class Switching(lv.Model):
    """A user's model, with a response of type III and no hooks."""

    growth: float
    attack: float
    gain: float
    death: float

    def rates(self, prey, predator):
        appetite = prey**2 / (prey**2 + 5.0**2)
        return self.growth - self.attack * appetite * predator, self.gain * appetite * prey - self.death


def refits(process, times, missing=0.0, fixed=None, **changes):
    process = dataclasses.replace(process, **changes)
    batch = process.simulate(times, seed=1, replicates=REPLICATES)
    if missing:
        lost = np.random.default_rng(0).random((2, *batch.prey.shape)) < missing
        batch = lv.Series(times, *np.where(lost, np.nan, [batch.prey, batch.predator]))
    return lambda: lv.fit(batch, start=process, fixed=fixed).llf


def joint(process, times):
    sites = {f"site {k}": process.simulate(times, seed=k) for k in range(SITES)}
    return lambda: [lv.joint_test(sites, start=process, replicates=PANELS).fit.llf]


def jobs():
    plain, times = case(pairs=PAIRS)
    usual, model = functools.partial(functools.partial, refits, plain, times), plain.model
    rare = dataclasses.replace(model, attack=10 * model.attack, gain=10 * model.gain)
    poisson = {"model": rare, "initial": np.divide(plain.initial, 10), "observation": lv.Poisson()}
    own = dataclasses.replace(plain.noise, omega=0.15)
    gaps = np.random.default_rng(0).exponential(size=PAIRS - 1)
    return {
        "plain": usual(),
        "uneven": functools.partial(refits, plain, np.r_[0, np.cumsum(gaps / gaps.mean())]),
        "missing": usual(missing=0.1),
        "limit": usual(observation=lv.DetectionLimit(10)),
        "poisson": usual(**poisson),
        # The filter treats a known omega as it does errors that are known count by count.
        "known-errors": usual(noise=own, fixed={"omega": 0.15}),
        "drift": usual(**DRIFT),
        "drift-limit": usual(observation=lv.DetectionLimit(10), **DRIFT),
        "drift-poisson": usual(**poisson, **DRIFT),
        # At sigma .25 the richer models' six parameters are barely determined.
        "holling": functools.partial(refits, *case("Holling", PAIRS, sigma=0.1)),
        "arditi": functools.partial(refits, *case("Arditi", PAIRS, sigma=0.1)),
        "own-model": usual(model=Switching(model.growth, model.attack, model.gain, model.death)),
        "joint": functools.partial(joint, plain, times),
    }


def prepare(name):
    work = jobs()[name]()
    work()
    return work


def main():
    with racing("likelihoods", __doc__, list(jobs())) as (names, race):
        print(f"{'job':14} other, /s   this, /s  faster by   lower  higher  failed: other, this")
        for name in names:
            seconds, (before, now) = race(name, 2)
            other, this = (PANELS if name == "joint" else REPLICATES) / seconds[:, 0]
            lower, higher = (np.sum(gap > SAME) for gap in (before - now, now - before))
            failed = ", ".join(str(np.isnan(maxima).sum()) for maxima in (before, now))
            print(
                f"{name:14}{other:10,.0f}{this:11,.0f}{this / other:11.1f}{lower:8}{higher:8}  {failed}",
                flush=True,
            )


if __name__ == "__main__":
    main()
