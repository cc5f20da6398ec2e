"""Rates that take the time. One model serves throughout: a measured covariate, and a harvest that jumps."""

import dataclasses
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_covariance
from scipy import integrate, stats

import lvjax as lv
from lvjax.dynamics.forcing import is_forced
from lvjax.engine.parameters.coordinates import Coordinates
from lvjax.inference.drift import is_suspect
from lvjax.studies.identity import describe

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")

YEARS, ONSET = np.arange(1890.0, 1950), 1912.0
WARMTH = tuple(np.random.default_rng(0).uniform(0.6, 1.4, len(YEARS)).tolist())
TIMES = np.arange(1900.0, 1930)


class Fished(lv.Model):
    growth: float = lv.parameter(time=-1)
    attack: float = lv.parameter(predator=-1, time=-1)
    gain: float = lv.parameter(prey=-1, time=-1)
    death: float = lv.parameter(time=-1)
    harvest: float = lv.parameter(time=-1)
    warmth: tuple = eqx.field(static=True, default=WARMTH)

    def rates(self, prey, predator, time):
        growth = self.growth * jnp.interp(time, np.array(YEARS), np.array(self.warmth))
        return growth - self.attack * predator, self.gain * prey - self.death - self.harvest * (time >= ONSET)


MODEL = Fished(growth=0.55, attack=0.028, gain=0.024, death=0.8, harvest=0.3)
PROCESS = lv.Process(MODEL, (33, 6), lv.OUNoise(0.1, 0.5, 0.3), origin=1900)


def solved(field, state, begin, times):
    """SciPy, started afresh at every kink and jump. `field` also learns whether the harvest is on."""
    stops = np.unique(np.r_[begin, times, YEARS[(begin < YEARS) & (max(times) > YEARS)]])
    states = {begin: np.asarray(state)}
    for span in itertools.pairwise(stops):
        states[span[1]] = integrate.solve_ivp(
            field, span, states[span[0]], "DOP853", args=(span[0] >= ONSET,), rtol=1e-11, atol=1e-12
        ).y[:, -1]
    return np.array([states[time] for time in times])


def velocity(model, time, logs, fished):
    prey, predator = np.exp(logs)
    growth, loss = model.growth * np.interp(time, YEARS, model.warmth), model.death + model.harvest * fished
    return np.array([growth - model.attack * predator, model.gain * prey - loss])


def scipy_path(process, times):
    return solved(
        lambda *args: velocity(process.model, *args), np.log(process.initial), process.origin, times
    )


def flat_logs(data):
    return np.log([data.prey, data.predator]).T.ravel()


def dense(process, data):
    covariance = dense_covariance(process.noise, data.times)
    return stats.multivariate_normal(scipy_path(process, data.times).ravel(), covariance).logpdf(
        flat_logs(data)
    )


def linearised(process, times):
    """The covariance of the log abundances under small disturbances since the origin."""
    model = process.model

    def field(time, state, fished):
        (prey, predator), fundamental = np.exp(state[:2]), state[2:6].reshape(2, 2)
        jacobian, back = [[0, -model.attack * predator], [model.gain * prey, 0]], np.linalg.inv(fundamental)
        moves = jacobian @ fundamental, back @ back.T * process.process_noise.tau**2
        return np.r_[velocity(model, time, state[:2], fished), np.ravel(moves)]

    states = solved(field, np.r_[np.log(process.initial), 1, 0, 0, 1, np.zeros(4)], process.origin, times)
    fundamental, gathered = states[:, 2:6].reshape(-1, 2, 2), states[:, 6:].reshape(-1, 2, 2)
    earlier = np.minimum.outer(*[np.arange(len(times))] * 2)
    covariance = np.einsum("sij,stjk,tlk->sitl", fundamental, gathered[earlier], fundamental)
    return covariance.reshape(2 * len(times), -1)


@pytest.mark.parametrize("shift", [0, 0.3])  # the harvest starts at a count, or between two
def test_the_path_and_the_likelihood_agree_with_scipy(shift):
    times = TIMES + shift
    path = np.log(PROCESS.path(times))
    np.testing.assert_allclose(path, scipy_path(PROCESS, times), atol=1e-6)
    from_the_end = dataclasses.replace(PROCESS, initial=np.exp(path[-1]), origin=times[-1])
    np.testing.assert_allclose(np.log(from_the_end.path(times)), path, atol=1e-6)
    data = lv.Series(times, *np.exp(path + np.random.default_rng(0).normal(0, 0.1, path.shape)).T)
    assert PROCESS.log_likelihood(data) == pytest.approx(dense(PROCESS, data), abs=1e-4)


def test_faint_process_noise_is_simulated_and_filtered_as_the_linearised_normal():
    size = 1e-4
    noise, times = lv.OUNoise(size, 0.5, 0.3), TIMES[2:20]
    process = dataclasses.replace(PROCESS, noise=noise, process_noise=lv.ProcessNoise(size))
    covariance = linearised(process, times) + dense_covariance(noise, times)
    law = stats.multivariate_normal(scipy_path(process, times).ravel(), covariance)
    data = process.simulate(times, seed=0)
    errors = flat_logs(data) - law.mean
    assert 0.001 < stats.chi2.cdf(errors @ np.linalg.solve(covariance, errors), len(errors)) < 0.999
    assert process.log_likelihood(data) == pytest.approx(law.logpdf(flat_logs(data)), abs=0.02)


def test_a_fit_finds_the_peak_of_the_dense_likelihood_and_has_no_equilibrium():
    path = scipy_path(PROCESS, TIMES)
    errors = np.random.default_rng(1).multivariate_normal(
        0 * path.ravel(), dense_covariance(PROCESS.noise, TIMES)
    )
    data = lv.Series(TIMES, *np.exp(path + errors.reshape(-1, 2)).T)
    fit = lv.fit(data, start=PROCESS)
    assert fit.converged
    assert fit.llf == pytest.approx(dense(fit.process, data), abs=1e-4)
    for name, factor in itertools.product(["growth", "harvest"], [0.999, 1.001]):
        assert abs(fit.params[name] - getattr(MODEL, name)) < 3 * fit.bse[name]
        moved = dataclasses.replace(fit.process.model, **{name: factor * fit.params[name]})
        assert dense(dataclasses.replace(fit.process, model=moved), data) < fit.llf
    np.testing.assert_allclose(
        fit.resid, np.log([data.prey, data.predator]).T - scipy_path(fit.process, TIMES), atol=1e-6
    )
    assert np.isnan([fit.period, *fit.equilibrium]).all()
    assert "no fixed period or equilibrium" in str(fit.summary())
    assert is_suspect(fit)


def test_two_covariates_are_never_confused():
    other = dataclasses.replace(MODEL, warmth=(*WARMTH[:30], WARMTH[30] + 1e-9, *WARMTH[31:]))
    same = dataclasses.replace(MODEL, warmth=tuple(np.array(WARMTH).tolist()))
    assert Coordinates.of(same) == Coordinates.of(MODEL) != Coordinates.of(other)
    assert describe(same) == describe(MODEL) != describe(other)
    with pytest.raises(lv.InputError, match="warmth is static, so it cannot be a list"):
        dataclasses.replace(MODEL, warmth=list(WARMTH))


def test_what_needs_constant_rules_refuses_with_the_reason():
    for analysis in (lv.stability, lv.plot_phase_portrait):
        with pytest.raises(lv.InputError, match="no fixed equilibrium"):
            analysis(MODEL)
    pace, data = lv.CosinePace(amplitude=0.2, period=3), lv.example("hare_lynx")
    with pytest.raises(lv.InputError, match="cannot have a pace"):
        dataclasses.replace(PROCESS, pace=pace)
    with pytest.raises(lv.InputError, match="cannot have a pace"):
        lv.fit(data, start=MODEL, pace=pace)

    class Quota(Fished):  # its catch has a unit, which shows only in some years
        def rates(self, prey, predator, time):
            return self.growth - (abs(time - ONSET) < 2) * 5 / prey, self.gain * prey - self.death

    with pytest.raises(lv.InputError, match="depends on the unit of prey"):
        lv.fit(data, start=Quota(**dataclasses.asdict(MODEL)))


def test_a_third_argument_with_a_default_is_not_the_time():
    class Scaled(lv.Model):
        def rates(self, prey, predator, scale=2.0):
            return scale, -scale

    class Loose(lv.Model):
        def rates(self, *abundances):
            return abundances

    assert [is_forced(kind) for kind in (Scaled, Loose, lv.Holling, Fished)] == [False, False, False, True]
