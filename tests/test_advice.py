"""Advice on models, fits and simulations, tested by following it."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from click.testing import CliRunner
from reference import RATES, standard_process

import lvjax as lv
from lvjax import functional as F
from lvjax.cli.main import cli

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
TRUTH, TIMES = standard_process(sigma=0.1), np.arange(30.0)
COSINE = lv.CosinePace(amplitude=0.3, period=7)


@pytest.fixture(scope="module")
def data():
    return TRUTH.simulate(TIMES, seed=0)


def truth_with(**changes):
    return dataclasses.replace(TRUTH, **changes)


def refused(words):
    return pytest.raises(lv.InputError, match=words)


def says(fit, words):
    return any(words in message for message in fit.warnings)


def assert_recovers(fit):
    assert fit.params[["growth", "death"]].tolist() == pytest.approx([0.55, 0.8], rel=0.2)


class Own(lv.Model):
    growth: float
    attack: float
    gain: float
    death: float

    def rates(self, prey, predator):
        return self.growth - self.attack * predator, self.gain * prey - self.death


@pytest.mark.parametrize(
    ("given", "advice", "added"),
    [
        ({"period": 10.3}, 'method="closed-orbit"', {"method": "closed-orbit"}),
        ({"process_noise": 0.01}, "add it to fixed", {"process_noise": True, "fixed": {"tau": 0.01}}),
        ({"fixed": {"tau": 0.01}, "start": TRUTH}, "Add process_noise=True", {"process_noise": True}),
        (
            {"process_noise": True, "start": TRUTH, "fixed": {"tau": 0.01, "tau_prey": 0.01}},
            "either tau or tau_prey and tau_predator",
            {"fixed": {"tau_prey": 0.01, "tau_predator": 0.01}},
        ),
        ({"fixed": 0.8}, 'fixed={"death": 0.8}', {"fixed": {"death": 0.8}}),
        ({"estimate_pace": True}, "give pace=CosinePace", {"pace": COSINE}),
        ({"model": TRUTH.model}, "goes in start=", {"model": None, "start": TRUTH.model}),
        ({"model": Own}, "rough values in start=", {"start": Own(1.0, 0.05, 0.01, 1.0)}),
        ({"start": standard_process(growth=1e6)}, "Try another start", {"start": TRUTH}),
        ({"observation": lv.Poisson()}, "use lvjax.DetectionLimit", {"observation": lv.DetectionLimit(1)}),
        ({"observation": "limit"}, r"lvjax.DetectionLimit\(limit\)", {"observation": lv.DetectionLimit(1)}),
        ({"penalty": lambda _: 0.0}, r"optimizer=optax.lbfgs\(\)", {"optimizer": optax.lbfgs()}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refused_fit_works_with_the_advised_options(data, given, advice, added):
    with refused(advice):
        lv.fit(data, **given)
    assert_recovers(lv.fit(data, **given | added))


@pytest.mark.parametrize(
    ("process", "times", "given", "advice", "added"),
    [
        (
            standard_process(sigma=(0.03, 0.3)),
            TIMES,
            {},
            "sigma_per_species=True",
            {"sigma_per_species": True},
        ),
        (TRUTH, TIMES, {"process_noise": True}, "If sigma is known, fix it", {"fixed": {"sigma": 0.1}}),
        (TRUTH, TIMES[:12] / 10, {}, "fixing what is known", {"fixed": {"growth": 0.55, "death": 0.8}}),
        (
            truth_with(process_noise=lv.ProcessNoise(0.1)),
            np.arange(64.0),
            {"independent": True},
            "intervals too wide: try process_noise=True",
            {"process_noise": True},
        ),
    ],
    ids=["sigmas", "known sigma", "known rates", "drift"],
)
def test_a_warning_goes_with_the_advised_options(process, times, given, advice, added):
    data = process.simulate(times, seed=0)
    assert says(lv.fit(data, start=TRUTH, **given), advice)
    followed = lv.fit(data, start=TRUTH, **given | added)
    assert not says(followed, advice)
    assert_recovers(followed)


@pytest.mark.parametrize("command", ["fit", "analyze", "forecast", "compare", "panel"])
def test_the_flags_in_a_fits_messages_belong_to_every_command_that_prints_them(command):
    text = CliRunner().invoke(cli, [command, "--help"]).stdout
    for flag in ("--process-noise", "--sigma-per-species", "--observation", "--detection-limit", "--zeros"):
        assert flag in text


def test_a_smaller_unit_of_time_keeps_phi(data):
    assert says(lv.fit(lv.Series(TIMES / 1e4, data.prey, data.predator)), "Use a smaller unit of time")
    assert lv.fit(data).params["phi"] > 0.1


def test_a_pace_shows_when_counted_at_other_phases():
    process = truth_with(pace=lv.CosinePace(amplitude=0.9, period=4))
    fits = [
        lv.fit(process.simulate(gap * TIMES, seed=0), start=process, estimate_pace=True) for gap in (4, 0.9)
    ]
    assert says(fits[0], "Count at other phases")
    assert not says(fits[1], "undetermined")


def test_a_batch_is_sent_to_one_replicate_and_a_short_fit_to_the_bootstrap():
    fits = lv.fit(TRUTH.simulate(TIMES, seed=0, replicates=2), start=TRUTH)
    with refused(r"fit\[0\]"):
        lv.bootstrap(fits)
    assert "lvjax.bootstrap" in str(fits[0])
    lower, upper = lv.bootstrap(fits[0], replicates=49).conf_int().loc["growth"]
    assert lower < fits[0].params["growth"] < upper


def test_a_mistyped_time_can_be_left_out(data):
    with refused("leave its row out"):
        lv.fit(lv.Series(np.r_[TIMES[:-1], 2900], data.prey, data.predator))
    assert_recovers(lv.fit(lv.Series(TIMES[:-1], data.prey[:-1], data.predator[:-1])))


@pytest.mark.parametrize("present", [TIMES < 22, TIMES > 7], ids=["died out", "added"])
def test_the_times_of_an_absence_can_be_left_out(data, present):
    def fit(rows):
        series = lv.Series(TIMES[rows], data.prey[rows], (data.predator * present)[rows], zeros="keep")
        return lv.fit(series, observation=lv.DetectionLimit(1))

    assert says(fit(slice(None)), "leave those times out")
    assert_recovers(fit(present))


def test_zeros_work_with_each_meaning_that_is_offered(data):
    def series(zeros):
        return lv.Series(TIMES, data.prey.round(), data.predator.round() * (data.predator > 8), zeros=zeros)

    with refused(r'lvjax.Poisson\(\).*lvjax.DetectionLimit.*zeros="missing".*zeros=0.5'):
        lv.fit(series("keep"))
    assert_recovers(lv.fit(series("keep"), observation=lv.DetectionLimit(8)))
    sampled = truth_with(observation=lv.Poisson()).simulate(TIMES, seed=0)
    assert_recovers(lv.fit(sampled, start=TRUTH, observation=lv.Poisson()))
    for zeros in ("missing", 6.0):
        assert_recovers(lv.fit(series(zeros)))


def test_whole_animals_are_fitted_without_known_errors_or_without_poisson(data):
    counts = TIMES, data.prey.round(), data.predator.round()
    with_errors = lv.Series(*counts, errors=(0.1 * data.prey, 0.1 * data.predator))
    with refused("takes no known errors. Choose one"):
        lv.fit(with_errors, observation=lv.Poisson())
    assert_recovers(lv.fit(with_errors, start=TRUTH))
    assert_recovers(lv.fit(lv.Series(*counts), start=TRUTH, observation=lv.Poisson()))


def test_a_hidden_species_gets_its_unit_from_a_fixed_value(data):
    alone, start = lv.Series(TIMES, data.prey, np.nan * TIMES), truth_with(model=Own(**RATES))
    assert says(lv.fit(alone, start=start), "fix a value that sets one")
    fit = lv.fit(alone, start=start, fixed={"attack": 0.028})
    assert not says(fit, "fix a value that sets one")
    assert fit.params["predator0"] == pytest.approx(6, rel=0.5)


def test_cultures_that_lack_a_species_are_used_when_all_is_shared(data):
    falling, none = 50 * np.exp(-0.8 * TIMES[:8]) * data.prey[:8] / TRUTH.path(TIMES)[:8, 0], np.zeros(8)
    control = lv.Series(TIMES[:8], none, falling, zeros="keep")
    with refused(r'joint_fit\(share="all"\)'):
        lv.fit(control, observation=lv.DetectionLimit((1, 0)))
    sites = {"a": data, "b": TRUTH.simulate(TIMES, seed=1), "control": control}
    sites["uncounted"] = lv.Series(TIMES, data.prey, np.nan * TIMES)
    skipped = lv.joint_fit(sites, start=TRUTH).skipped
    assert all('use share="all"' in skipped[site] for site in ("control", "uncounted"))
    fit = lv.joint_fit(sites, share="all", start=TRUTH)
    assert not fit.skipped
    assert_recovers(fit)
    sites["control"] = lv.Series(TIMES[:8], none, falling, zeros="keep", limits=(1, None))
    assert "write 0" in lv.joint_fit(sites, share="all", start=TRUTH).skipped["control"]


def test_an_omega_lets_counts_at_one_time_differ(x64):
    times, own = np.repeat(TIMES, 2), truth_with(noise=lv.OUNoise(0.1, omega=0.1))
    with refused("give OUNoise an omega"):
        TRUTH.simulate(times, seed=0)
    data = own.simulate(times, seed=0)
    with refused("Give OUNoise an omega"):
        TRUTH.log_likelihood(data)
    assert np.isfinite(own.log_likelihood(data))


def test_calendar_years_work_with_an_origin(data):
    process = standard_process(gain=1e-300, growth=1e-3)  # the predator starves
    with refused("Check the parameters and the origin"):
        process.simulate(1900 + TIMES, seed=0)
    assert (dataclasses.replace(process, origin=1900).simulate(1900 + TIMES, seed=0).predator > 0).all()


def test_many_values_are_mapped_and_traced_work_goes_to_functional(x64, data):
    def with_death(death):
        return standard_process(sigma=0.1, death=death)

    deaths = jnp.array([0.8, 0.9])
    with refused("use jax.vmap"):
        with_death(deaths)
    stack = jax.vmap(with_death)(deaths)
    with refused("use jax.vmap"):
        F.simulate(stack, TIMES, jax.random.key(0))
    with refused("use jax.vmap"):
        F.fit(data, TRUTH, fixed={"death": deaths})
    with refused("lvjax.functional"):
        jax.vmap(lambda process: process.simulate(TIMES, seed=0))(stack)
    key = jax.random.fold_in(jax.random.key(0), 0)
    drawn = jax.vmap(lambda process: F.simulate(process, TIMES, key).prey)(stack)
    np.testing.assert_allclose(drawn[0], data.prey, rtol=1e-6)


def test_a_pace_is_written_with_jax_and_a_forced_model_takes_it_inside(x64):
    class Paced(Own):
        def rates(self, prey, predator, time):
            return tuple(rate * (1 + jnp.cos(time) / 2) for rate in Own.rates(self, prey, predator))

    with refused("Write the pace with jax.numpy"):
        truth_with(pace=lambda time: 1 + math.cos(time) / 2).path(TIMES)
    paced = truth_with(pace=lambda time: 1 + jnp.cos(time) / 2)
    with refused("Multiply both rates by the pace inside rates"):
        dataclasses.replace(paced, model=Paced(**RATES))
    np.testing.assert_allclose(truth_with(model=Paced(**RATES)).path(TIMES), paced.path(TIMES), rtol=1e-5)


def test_a_users_model_works_when_rewritten_as_advised(data):
    def model(root, unit):
        class Written(lv.Model):
            growth: float = lv.parameter(time=-1)
            attack: float = lv.parameter(predator=unit, time=-1)

            def rates(self, prey, predator):
                return self.growth - self.attack * root(predator**2), -self.growth

        return Written(growth=0.5, attack=0.1)

    # A period is refused only after the model has passed its checks, and before anything is compiled.
    for root, unit, advice in (
        (math.sqrt, -1, "Write it with jax.numpy"),
        (jnp.sqrt, 0, "Check each lvjax.parameter"),
        (jnp.sqrt, -1, "takes no start"),
    ):
        with refused(advice):
            lv.fit(data, start=model(root, unit), method="closed-orbit")


@pytest.mark.filterwarnings("ignore:A JAX array is being set as static")
def test_a_covariate_is_given_as_a_tuple():
    class Warmed(Own):
        heat: tuple = eqx.field(static=True)

        def rates(self, prey, predator, time):
            return self.growth * jnp.interp(time, TIMES, np.array(self.heat)), -self.death

    with refused(r"tuple\(values.tolist\(\)\)"):
        Warmed(**RATES, heat=TIMES)
    assert Warmed(**RATES, heat=tuple(TIMES.tolist())).rates(1, 1, 2.0)[0] == pytest.approx(1.1)


def test_an_equilibrium_out_of_sight_is_found_from_near_it():
    model = Own(growth=1.0, attack=1e-100, gain=1e-100, death=1.0)
    with refused(r"near=\(prey, predator\)"):
        lv.stability(model)
    np.testing.assert_allclose(lv.stability(model, near=(2e100, 2e100)).equilibrium, 1e100)


def test_devices_are_given_as_a_list(data):
    with refused(r"jax.devices\(\)\[:2\]"), lv.computing(devices=2):
        pass
    with lv.computing(devices=jax.devices()[:2]):
        assert_recovers(lv.fit(data, start=TRUTH))
