"""Fits of the richer models and of users' own, model comparison, and Optax."""

import json
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from click.testing import CliRunner
from reference import RATES, dense_log_likelihood, standard_process
from scipy import optimize

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.fitting.setup import pose

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
ROUGH = lv.LotkaVolterra(growth=0.5, attack=0.02, gain=0.02, death=0.7)


class Crowded(lv.Model):
    growth: float
    crowding: float
    attack: float
    gain: float
    death: float

    signed: ClassVar = ("crowding",)

    def rates(self, prey, predator):
        return self.growth - self.crowding * prey - self.attack * predator, self.gain * prey - self.death


class Learned(lv.Model):
    growth: float
    gain: float
    death: float
    network: eqx.nn.MLP

    def rates(self, prey, predator):
        attack = 0.025 * jnp.exp(self.network(prey / 50))
        return self.growth - attack * predator, self.gain * attack * prey - self.death


@pytest.fixture(scope="module")
def ranking():
    return lv.compare(lv.example("hare_lynx"))


def test_compare_ranks_by_the_textbook_criteria(ranking):
    assert list(ranking.index[:2]) == ["lotka-volterra", "holling"]
    size, llf = ranking["df_model"], ranking["llf"]
    assert list(size) == [9, 11, 11, 11]
    np.testing.assert_allclose(ranking["aicc"], -2 * llf + 2 * size * 42 / (42 - size - 1))
    np.testing.assert_allclose(ranking["bic"], -2 * llf + size * np.log(42))
    np.testing.assert_allclose(
        ranking["weight"], np.exp(-ranking["aicc"] / 2) / np.exp(-ranking["aicc"] / 2).sum()
    )


def test_holling_stops_cleanly_at_its_limit(ranking):
    holling = ranking.loc["holling"]
    assert holling["converged"]
    assert "reduced to Lotka-Volterra with logistic prey" in holling["note"]
    # That limit, written as a model of the user's own, has the same maximum.
    limit = lv.fit(
        lv.example("hare_lynx"), start=Crowded(growth=0.5, crowding=0, attack=0.02, gain=0.02, death=0.7)
    )
    assert holling["llf"] == pytest.approx(limit.llf, abs=1e-3)
    assert limit.llf == pytest.approx(dense_log_likelihood(limit.process, limit.data), abs=1e-5)


def test_holling_is_never_below_lotka_volterra():
    table = lv.compare(
        standard_process().simulate(range(25), seed=0, replicates=3), ["lotka-volterra", lv.Holling]
    )
    assert (table["llf", "holling"] > table["llf", "lotka-volterra"] - 0.01).all()


def test_the_search_recovers_a_limit_cycle():
    model = lv.Hanski(
        growth=5.4, capacity=150, attack=600, half_saturation=5, predator_growth=2.8, prey_per_predator=100
    )
    truth = lv.Process(model, (80, 0.15), lv.OUNoise(sigma=0.05))
    fit = lv.fit(truth.simulate(0.29 * np.arange(40), seed=1), lv.Hanski)
    assert fit.llf == pytest.approx(dense_log_likelihood(fit.process, fit.data), abs=1e-4)
    assert fit.llf > dense_log_likelihood(truth, fit.data)
    assert fit.period == pytest.approx(2.8267, rel=0.02)
    intervals = lv.bootstrap(fit, replicates=200).conf_int(0.01)
    assert intervals.loc["predator_growth", "lower"] < 2.8 < intervals.loc["predator_growth", "upper"]


@pytest.mark.parametrize(("model", "least"), [(lv.Holling, 7.1), (lv.Hanski, 4.3), (lv.Arditi, 3.2)])
def test_mink_and_muskrat(model, least, real_data):
    fit = lv.fit(lv.read(real_data / "mink_muskrat_1848_1911.csv"), model)
    assert fit.llf > least
    # Near a limit the rates cancel, which leaves too few digits for a tighter solve.
    assert fit.llf == pytest.approx(dense_log_likelihood(fit.process, fit.data, tolerance=1e-9), abs=2e-3)


LOGISTIC = lv.LogisticLotkaVolterra(capacity=400, **RATES)


def test_the_logistic_model_gets_the_search_a_report_and_a_study(ranking, tmp_path):
    arguments = ["analyze", "hare_lynx", "--model", "logistic", "--replicates", "39", "--out", str(tmp_path)]
    assert CliRunner().invoke(cli, arguments, catch_exceptions=False).exit_code == 0
    record, page = (tmp_path.joinpath(f"report.{kind}").read_text("utf-8") for kind in ("json", "html"))
    assert "Logistic Lotka-Volterra model" in page
    assert "How much each predator lowers" in page
    assert not [warning for warning in json.loads(record)["warnings"] if " failed. " in warning]
    # On these counts Holling reduces to it.
    compared = pd.read_csv(tmp_path / "comparison.csv", index_col=0)["llf"]
    assert compared["logistic"] == pytest.approx(ranking.loc["holling", "llf"], abs=1e-3)
    assert "logistic" not in ranking.index

    truth = lv.Process(LOGISTIC, (33, 6), lv.OUNoise(sigma=0.05))
    capacity = lv.study(truth, range(40), "fit", replicates=40).to_frame()["capacity"]
    assert capacity.mean() == pytest.approx(400, abs=3 * capacity.sem())
    assert capacity.std() < 40


@pytest.mark.parametrize(("capacity", "kind"), [(400, "stable focus"), (35, "stable node")])
def test_the_logistic_models_stability_is_the_textbooks(capacity, kind):
    result, prey = lv.stability(lv.LogisticLotkaVolterra(capacity=capacity, **RATES)), 0.8 / 0.024
    assert (result.kind, result.outcome) == (kind, "equilibrium")
    assert result.equilibrium == pytest.approx((prey, 0.55 / 0.028 * (1 - prey / capacity)))
    assert result.trace == pytest.approx(-0.55 * prey / capacity)
    with pytest.raises(lv.InputError, match="capacity is 30"):
        lv.stability(lv.LogisticLotkaVolterra(capacity=30, **RATES))


class Declared(lv.Model):
    """Its arithmetic is the built-in logistic model's, so the two share their compiled programs."""

    growth: float = lv.parameter(time=-1)
    capacity: float = lv.parameter(prey=1)
    attack: float = lv.parameter(predator=-1, time=-1)
    gain: float = lv.parameter(prey=-1, time=-1)
    death: float = lv.parameter(time=-1)

    rates = lv.LogisticLotkaVolterra.rates

    @classmethod
    def values_for_cycle(cls, shape):
        death = 1 / shape.ratio
        return {"growth": shape.ratio, "capacity": 20, "attack": shape.ratio, "gain": death, "death": death}


def test_a_model_with_units_and_starts_is_searched_in_any_units():
    truth = lv.Process(LOGISTIC, (33, 6), lv.OUNoise(sigma=0.1))
    data = truth.simulate(range(40), seed=0)
    fit = lv.fit(lv.Series(365 * data.times, 1e4 * data.prey, data.predator / 50), Declared)
    assert fit.starts > 1
    assert fit.llf == pytest.approx(lv.fit(data, start=truth).llf, abs=1e-4)
    assert fit.llf == pytest.approx(dense_log_likelihood(fit.process, fit.data), abs=1e-4)


def test_wrong_units_and_wrong_starts_are_refused():
    class Saturating(Declared):
        def rates(self, prey, predator):
            return self.growth - self.attack * predator / jnp.hypot(
                1, prey / 50
            ), self.gain * prey - self.death

    class Forgetful(Declared):
        @classmethod
        def values_for_cycle(cls, shape):
            return {"growth": 1, "attack": 1, "gain": 1, "death": 1}

    for model, words in (Saturating, "unit of prey"), (Forgetful, "see capacity"):
        with pytest.raises(lv.InputError, match=words):
            lv.fit(lv.example("hare_lynx"), model)


def test_the_profile_of_the_mean_ratio_ends_where_its_test_rejects():
    fit = lv.fit(lv.example("hare_lynx"))
    profile = lv.profile(fit, "mean_ratio")
    assert profile.estimate == pytest.approx(fit.equilibrium[1] / fit.equilibrium[0])
    for end in profile.conf_int():
        held = lv.fit(fit.data, start=fit.process, fixed={"mean_ratio": end})
        assert held.equilibrium[1] / held.equilibrium[0] == pytest.approx(end)
        assert 2 * (fit.llf - dense_log_likelihood(held.process, fit.data)) == pytest.approx(3.841, abs=0.03)


def test_a_users_model_gets_the_analyses():
    data, start = lv.example("hare_lynx"), Crowded(growth=0.5, crowding=0, attack=0.02, gain=0.02, death=0.7)
    fit = lv.fit(data, start=start)
    test = lv.likelihood_ratio_test(data, {"crowding": 0}, method="likelihood-ratio", start=start)
    assert test.statistic == pytest.approx(2 * (fit.llf - 10.6885), abs=1e-3)
    for intervals in (
        lv.profile(fit, "crowding").conf_int(),
        lv.bootstrap(fit, replicates=99).conf_int().loc["crowding"],
    ):
        assert intervals["lower"] < 0 < fit.params["crowding"] < intervals["upper"]
    np.testing.assert_allclose(fit.process.model.rates(*fit.equilibrium), 0, atol=1e-9)
    with pytest.raises(lv.InputError, match="needs rough values"):
        lv.fit(data, Crowded)


def test_a_users_mistakes_are_named_and_whole_numbers_stay_constants():
    class Stepped(lv.Model):
        growth: float
        stages: int = 2

        def rates(self, prey, predator):
            return sum(self.growth for _ in range(self.stages)) - predator, prey - 1

    class Uncompilable(lv.Model):
        growth: float

        def rates(self, prey, predator):
            return self.growth - np.sqrt(predator), prey - 1

    data = lv.example("hare_lynx")
    assert pose(data, start=Stepped(growth=1))[0].names[:2] == ["growth", "prey0"]
    with pytest.raises(lv.InputError, match=r"jax\.numpy"):
        lv.fit(data, start=Uncompilable(growth=1))
    with pytest.raises(lv.InputError, match="at least two"):
        lv.compare(data, lv.Holling)


def test_lbfgs_reaches_the_maximum_from_a_rough_start():
    fit = lv.fit(lv.example("hare_lynx"), start=ROUGH, optimizer=optax.lbfgs())
    assert fit.converged
    assert fit.llf == pytest.approx(10.6885, abs=1e-3)
    np.testing.assert_allclose(fit.bse, lv.fit(fit.data).bse, rtol=0.01)


def pull_on_sigma(process):
    return 30 * (jnp.log(process.noise.sigma) - jnp.log(0.1)) ** 2


def test_a_penalty_moves_each_fit_of_a_batch_as_scipy_says():
    batch = standard_process().simulate(range(21), seed=2, replicates=2)
    fixed = RATES | {"prey0": 33, "predator0": 6, "phi": 0.5, "rho": 0.3}
    plain = lv.fit(batch, start=standard_process(), fixed=fixed)
    pulled = lv.fit(
        batch, start=standard_process(), fixed=fixed, optimizer=optax.adam(0.02), penalty=pull_on_sigma
    )
    for free, found in zip(plain.params["sigma"], pulled.params["sigma"], strict=True):
        best = optimize.minimize_scalar(
            lambda s, free=free: 42 * np.log(s) + 21 * (free / s) ** 2 + 30 * np.log(s / 0.1) ** 2,
            bounds=(0.05, 1),
        )
        assert found == pytest.approx(best.x, rel=1e-3)
    assert pulled.bse.isna().all(axis=None)


def test_a_network_is_trained_and_too_few_iterations_are_admitted():
    network = eqx.nn.MLP(
        "scalar", "scalar", width_size=12, depth=1, activation=jnp.tanh, key=jax.random.key(0)
    )
    truth = standard_process(sigma=0.1)
    data, start = (
        truth.simulate(range(40), seed=3),
        Learned(growth=0.55, gain=0.85, death=0.8, network=network),
    )
    adam = optax.adam(0.003)
    brief, longer = (lv.fit(data, start=start, optimizer=adam, iterations=count) for count in (3, 300))
    assert not brief.converged
    assert longer.llf > brief.llf + 10
    assert longer.llf == pytest.approx(float(longer.process.log_likelihood(data)), abs=0.02)
