"""Simulation and the likelihood for zeros, detection limits, known errors and repeated counts."""

import dataclasses

import jax
import numpy as np
import pytest
from counts.counts_reference import counted, normal_log_likelihood, poisson_log_likelihood
from scipy import integrate, stats

import lvjax as lv
from lvjax.functional.arguments import for_each_replicate
from lvjax.statespace.rules import poisson_rule, quantile_residual

TIMES = np.arange(24.0)
LIMIT, POISSON = lv.DetectionLimit(10), lv.Poisson()


@pytest.mark.parametrize(("phi", "rho", "error"), [(0, 0, 1e-6), (0.5, 0.3, 0.1)])
def test_the_censored_likelihood_is_the_normal_integral(x64, phi, rho, error):
    process = counted(LIMIT, phi=phi, rho=rho)
    data = process.simulate(TIMES, seed=0)
    assert (data.predator == 0).sum() > 5
    assert process.log_likelihood(data) == pytest.approx(normal_log_likelihood(process, data, 10), abs=error)


def test_each_censored_cell_has_its_own_limit(x64):
    process = counted(phi=0, rho=0)
    plain, limits = process.simulate(TIMES, seed=0), np.where(TIMES < 12, 8, 14)
    below = plain.predator < limits
    data = lv.Series(
        TIMES, plain.prey, plain.predator * ~below, limits=(None, np.where(below, limits, np.nan))
    )
    assert process.log_likelihood(data) == pytest.approx(
        normal_log_likelihood(process, data, limits[:, None]), abs=1e-6
    )


@pytest.mark.parametrize("sample", [0.1, 1000])
def test_the_poisson_likelihood_is_near_importance_sampling(x64, sample):
    process = counted(POISSON, sample)
    data = process.simulate(TIMES, seed=0)
    reference, error = poisson_log_likelihood(process, data, 4000)
    assert error < 0.01
    assert process.log_likelihood(data) == pytest.approx(reference, abs=0.05)


def test_large_poisson_counts_keep_their_likelihood_in_32_bits():
    process = counted(POISSON, 1000)
    data = process.simulate(TIMES, seed=0)
    assert process.log_likelihood(data) == pytest.approx(
        poisson_log_likelihood(process, data, 4000)[0], abs=0.1
    )


def test_a_simulated_batch_and_its_limits_pass_through_jax():
    batch = counted(LIMIT).simulate(TIMES, seed=0, replicates=3)
    stated = lv.Series(TIMES, batch.prey, batch.predator, limits=(10, 10))
    for data in (batch, stated):
        zeros = jax.jit(lambda data: for_each_replicate(lambda one: (one.predator == 0).sum(), data))(data)
        np.testing.assert_array_equal(zeros, (batch.predator == 0).sum(axis=1))


def test_known_errors_and_repeated_counts_give_the_dense_normal(x64):
    process, times = counted(omega=0.15), TIMES[:8].repeat(3)
    data = process.simulate(times, seed=0)
    assert process.log_likelihood(data) == pytest.approx(normal_log_likelihood(process, data), abs=1e-6)
    relative = np.random.default_rng(0).uniform(0.05, 0.4, (24, 2))
    prey = np.where(np.arange(24) == 4, np.nan, data.prey)
    errors = prey * relative[:, 0], data.predator * relative[:, 1]
    known = lv.Series(times, prey, data.predator, errors=errors, repeats="keep")
    for one in (counted(), counted(sigma=0.1, phi=0), process):
        dense = normal_log_likelihood(one, known, variances=np.log1p(relative**2))
        assert one.log_likelihood(known) == pytest.approx(dense, abs=1e-6)


@pytest.mark.parametrize(
    ("count", "mean", "variance"),
    [(0, 1, 1), (0, -3, 0.1), (1, -2, 0.5), (4, 3, 0.2), (7, 2, 1e-8), (5000, 8, 0.3)],
)
def test_a_poisson_update_and_its_residual_are_those_of_numerical_integration(x64, count, mean, variance):
    sd = np.sqrt(variance)

    def expected(function):
        peak = np.clip((np.log(count + 0.5) - mean) / sd, -8, 8)
        return integrate.quad(lambda z: function(z) * stats.norm.pdf(z), -9, 9, points=[peak], epsabs=1e-13)[
            0
        ]

    mass, first, second = (
        expected(lambda z, k=k: z**k * stats.poisson.pmf(count, np.exp(mean + sd * z))) for k in range(3)
    )
    inputs = np.array([np.log(count) if count else -np.inf, 0, mean, variance])[:, None]
    update = jax.jit(poisson_rule)(*inputs)
    assert update.log_density[0] == pytest.approx(np.log(mass), abs=1e-4)
    assert sd * update.pull[0] == pytest.approx(first / mass, abs=1e-3)
    assert 1 - variance * update.precision[0] == pytest.approx(second / mass - (first / mass) ** 2, abs=1e-3)
    below = expected(lambda z: stats.poisson.cdf(count - 1, np.exp(mean + sd * z)))
    residual = jax.jit(quantile_residual, static_argnums=0)(poisson_rule, inputs[0], *inputs[2:], update, 0.3)
    assert stats.norm.cdf(residual[0]) == pytest.approx(below + 0.3 * mass, abs=1e-4)


@pytest.mark.parametrize("sample", [0.1, 100])
def test_poisson_draws_are_whole_and_have_the_right_moments(sample):
    process = counted(POISSON, sample, sigma=0.02, phi=0, rho=0)
    batch = process.simulate(TIMES, seed=0, replicates=960)
    assert (batch.prey == batch.prey.round()).all()
    mean = np.asarray(process.path(TIMES))[:, 0] * np.exp(0.02**2 / 2)
    white = (batch.prey - mean) / np.sqrt(mean + mean**2 * np.expm1(0.02**2))
    np.testing.assert_allclose([white.mean(), white.var()], [0, 1], atol=0.04)  # four standard errors
    np.testing.assert_array_equal(process.simulate(TIMES[:9], seed=0, replicates=3).prey, batch.prey[:3, :9])


def test_a_limit_only_censors_and_omega_only_adds_to_each_count():
    plain, censored = (counted(one).simulate(TIMES, seed=2, replicates=96) for one in (None, LIMIT))
    np.testing.assert_allclose(censored.predator, np.where(plain.predator < 10, 0, plain.predator))
    twice = np.log(counted(omega=0.1).simulate(TIMES.repeat(2), seed=2, replicates=96).prey)
    assert np.std(twice[:, ::2] - twice[:, 1::2]) == pytest.approx(0.1 * np.sqrt(2), rel=0.06)
    with pytest.raises(lv.InputError, match="omega"):
        counted().simulate(TIMES.repeat(2), seed=0)


def series(prey=(30, 40, 50, 40, 30, 20, 15, 20), predator=(0, 12, 20, 30, 20, 12, 0, 0), **more):
    return lv.Series(range(8), prey, predator, zeros="keep", **more)


@pytest.mark.parametrize(
    ("refused", "cause"),
    [
        (lambda: lv.fit(series()), r"zero in rows 1, 7.*Poisson.*DetectionLimit.*missing"),
        (lambda: lv.fit(series([30.5] * 8), observation=POISSON), r"whole numbers, but prey is 30\.5"),
        (lambda: lv.fit(series(), observation=lv.DetectionLimit(14)), "under its detection limit of 14"),
        (lambda: lv.fit(series(), observation=lv.DetectionLimit((5, 0))), "has no limit"),
        (lambda: lv.fit(series(predator=[0] * 8), observation=POISSON), "predator count is always zero"),
        (lambda: lv.fit(series(limits=(None, 5)), observation=POISSON), "densities below a limit"),
        (lambda: lv.fit(series(errors=(1, None)), observation=POISSON), "no known errors"),
        (lambda: lv.fit(series(), observation="poisson"), r"must be lvjax\.Poisson\(\)"),
        (lambda: series(errors=(-1, None)), "negative"),
        (
            lambda: lv.likelihood_ratio_test(
                series(), {"sigma": 0}, method="likelihood-ratio", observation=POISSON
            ),
            "boundary",
        ),
        (lambda: lv.DetectionLimit(-1), "positive or 0"),
        (lambda: lv.OUNoise(0.1, omega=-1), "omega must be positive"),
        (lambda: lv.compare(series(), {"a": counted(POISSON), "b": counted(LIMIT)}), "different observation"),
        (lambda: lv.fit(series(), method="closed-orbit", observation=POISSON), "Poisson counts"),
        (lambda: lv.efficiency_test(series(), 1, known=counted()), "zeros"),
        (lambda: lv.efficiency_test(series(), 1, known=counted(LIMIT)), "detection limit"),
        (lambda: lv.efficiency_test(series([np.nan] * 8), 1, observation=LIMIT), "never counted"),
        (lambda: lv.change_test(series(), counted(), counted()), "zeros"),
        (lambda: lv.isocline_analysis(series()), "zeros"),
        (lambda: lv.common_structure_test(lv.Panel({"a": series(), "b": series()})), "zeros"),
        (lambda: counted().log_likelihood(series()), "Keep zeros"),
        (lambda: dataclasses.replace(counted(), observation=10), "observation must be"),
    ],
)
def test_a_refusal_names_its_cause(refused, cause):
    with pytest.raises(lv.InputError, match=cause):
        refused()
