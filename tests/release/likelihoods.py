"""Numbers of each likelihood, of joint fits and of lvjax.functional. Add cases, and never change one.

Every number that depends on process noise has "process noise" in its name.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from release.cases import RATES, SINGLE, counts, hare_lynx, process, relative, result

import lvjax as lv
from lvjax import functional as F

TIMES = np.arange(64.0)
UNEVEN = TIMES + 0.3 * np.sin(TIMES**2)
THRICE = np.repeat(TIMES[:21], 3)
LIMIT = lv.DetectionLimit(10)


class Harvested(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float
    harvest: float

    def rates(self, prey, predator, time):
        trapped = jnp.where(time >= 30, self.harvest, 0)
        return self.growth - self.attack * predator, self.gain * prey - self.death - trapped


def truth(**parts):
    return dataclasses.replace(process(), **parts)


def drifting(**parts):
    return truth(noise=lv.OUNoise(0.2), process_noise=lv.ProcessNoise(0.1), **parts)


TRUTHS = {
    "plain": truth,
    "uneven and missing": truth,
    "process noise": drifting,
    "Poisson": lambda: truth(observation=lv.Poisson()),
    "Poisson with process noise": lambda: drifting(observation=lv.Poisson()),
    "detection limit": lambda: truth(observation=LIMIT),
    "known errors": truth,
    "repeated counts": lambda: truth(noise=lv.OUNoise(0.25, 0.5, 0.3, omega=0.15)),
    "prey alone": lambda: truth(noise=lv.OUNoise(0.05, 0.5)),
    "pace": lambda: truth(pace=result("pace")),
    "forced model": lambda: truth(model=Harvested(**RATES, harvest=0.3)),
    "Holling": lambda: truth(
        model=lv.Holling(growth=1, capacity=100, attack=1, half_saturation=25, gain=0.6, death=0.3),
        initial=(33, 20),
        noise=lv.OUNoise(0.1, 0.5, 0.3),
    ),
}
OPTIONS = {name: {"independent": True} for name in TRUTHS if "process noise" in name}
OPTIONS["pace"] = {"estimate_pace": True}


def drawn(name):
    times = {"uneven and missing": UNEVEN, "repeated counts": THRICE}.get(name, TIMES)
    return TRUTHS[name]().simulate(times, seed=1)


def drifted(whole):
    """Drawn without lvjax, so that these fits do not depend on how it solves a disturbed path."""
    random, logs, steps = np.random.RandomState(2), [np.log([33.0, 6.0])], 200
    for shock in random.normal(0, 0.1 / steps**0.5, ((len(TIMES) - 1) * steps, 2)):
        prey, predator = np.exp(logs[-1])
        logs.append(logs[-1] + np.array([0.55 - 0.028 * predator, 0.024 * prey - 0.8]) / steps + shock)
    means = np.exp(logs[::steps] + random.normal(0, 0.2, (len(TIMES), 2)))
    return lv.Series(TIMES, *(random.poisson(means) if whole else means).T, zeros="keep")


@functools.cache
def data(name):
    if "process noise" in name:
        return drifted(whole="Poisson" in name)
    series = drawn(name)
    times, prey, predator = series.times, series.prey, series.predator
    if name == "uneven and missing":
        return lv.Series(times, np.where(TIMES % 7 == 3, np.nan, prey), np.where(TIMES % 5, predator, np.nan))
    if name == "known errors":
        return lv.Series(times, prey, predator, errors=(prey * (0.05 + TIMES % 3 / 20), 0.1 * predator))
    return lv.Series(times, prey, np.nan * predator) if name == "prey alone" else series


@functools.cache
def fit(name):
    return lv.fit(data(name), start=TRUTHS[name](), **OPTIONS.get(name, {}))


def forecast(name, times=(64, 66), **options):
    """Without resamples. Whole numbers may round the other way, and disturbed futures are simulated."""
    made = lv.forecast(fit(name), (22, 24) if name == "repeated counts" else times, replicates=0, **options)
    values = np.array([made.median, made.lower, made.upper])[..., : 1 if name == "prey alone" else 2]
    share = 0.08 if "process noise" in name and not options else 0.01
    return values, share * values + ("Poisson" in name and not options)


def of_a_fit(name, made):
    """A value that is held has no standard error, but is still rounded."""
    return {
        f"{name}: estimates": lambda: (made().params, SINGLE * made().bse + 1e-9),
        f"{name}: standard errors": lambda: (made().bse, 0.02 * made().bse + 1e-9),
        f"{name}: maximum": lambda: ([made().llf, made().aic / 2, made().nobs, made().df_model], 0.005),
    }


NUMBERS = {}
for name in TRUTHS:
    NUMBERS |= of_a_fit(name, functools.partial(fit, name))
    NUMBERS[f"{name}: forecast"] = functools.partial(forecast, name)
    if name not in ("known errors", "prey alone", "pace"):  # those repeat other draws
        NUMBERS[f"{name}: draws"] = lambda name=name: counts(drawn(name))
for name in ("plain", "process noise", "Poisson"):
    NUMBERS[f"{name}: log-likelihood of the truth"] = lambda name=name: (
        in_64_bit(TRUTHS[name]().log_likelihood, data(name)),
        0.005,
    )
NUMBERS["process noise: abundances"] = lambda: forecast("process noise", (0, 31, 63), abundances=True)


def flasks(**parts):
    starts = {"a": (33, 6), "b": (60, 20)}
    return {
        name: truth(initial=start, **parts).simulate(TIMES[:24], seed=seed)
        for seed, (name, start) in enumerate(starts.items())
    }


def with_controls():
    times, errors = TIMES[:8], np.exp(np.random.RandomState(0).normal(0, 0.25, (2, 8)))
    return flasks() | {
        "prey alone": lv.Series(times, 5 * np.exp(0.55 * times) * errors[0], 0 * times, zeros="keep"),
        "predator alone": lv.Series(times, 0 * times, 90 * np.exp(-0.8 * times) * errors[1], zeros="keep"),
    }


JOINT = {
    "scale-free, death fixed": lambda: lv.joint_fit(flasks(), start=truth(), fixed={"death": 0.8}),
    "all shared": lambda: lv.joint_fit(flasks(), share="all", start=truth()),
    "controls": lambda: lv.joint_fit(with_controls(), share="all", start=truth(), fixed={"rho": 0.3}),
    "Poisson": lambda: lv.joint_fit(
        flasks(observation=lv.Poisson()), share="all", start=truth(), observation=lv.Poisson()
    ),
}
for name, make in JOINT.items():
    NUMBERS |= of_a_fit(f"joint fit, {name}", functools.cache(make))


def in_64_bit(function, *arguments):
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, function(*arguments))


@functools.cache
def local_fit():
    """The fit, and the slopes of its log death rate in the log counts and in a fixed rho."""
    series = hare_lynx()

    def log_death(logs, rho):
        end = F.fit(lv.Series(series.times, *jnp.exp(logs)), process(1900), fixed={"rho": rho})
        return jnp.log(end.process.model.death), end

    logs = np.log([series.prey, series.predator])
    slopes, end = in_64_bit(jax.grad(log_death, (0, 1), has_aux=True), logs, 0.0)
    return end, np.append(*slopes)


def local_estimates():
    end = local_fit()[0]
    values = [*(getattr(end.process.model, rate) for rate in RATES), *end.process.initial]
    return values, SINGLE * np.sqrt(np.diag(end.covariance)[:6])


def information():
    matrix = in_64_bit(lambda: F.information(process(), TIMES[:40]))
    return matrix, 1e-3 * np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def exact_tests():
    null, faster, times = process(1900), process(1900, death=0.78), hare_lynx().times
    return [
        F.efficiency_statistic(hare_lynx(), 0.7, null),
        F.change_statistic(hare_lynx(), null, faster),
        F.efficiency_power(null, times, 0.7),
        F.change_power(null, faster, times),
    ]


def simulated(name):
    return counts(in_64_bit(lambda: F.simulate(TRUTHS[name](), TIMES[:40], jax.random.key(0))))


NUMBERS |= {
    "functional fit: estimates": local_estimates,
    "functional fit: standard errors": lambda: relative(np.sqrt(np.diag(local_fit()[0].covariance)), 0.01),
    "functional fit: maximum": lambda: (
        [local_fit()[0].llf, local_fit()[0].status, local_fit()[0].converged],
        1e-3,
    ),
    "functional fit: gradient": lambda: (local_fit()[1], 0.01 * np.abs(local_fit()[1]).max()),
    "functional information": information,
    "functional exact tests": lambda: (in_64_bit(exact_tests), 1e-3),
}
for name in ("plain", "process noise", "Poisson", "detection limit"):
    NUMBERS[f"functional draws: {name}"] = functools.partial(simulated, name)
