import numpy as np
import pytest
from reference import dense_covariance, scipy_log_path, standard_process

import lvjax as lv


@pytest.mark.parametrize(("sigma", "rho"), [(0.25, 0.3), ((0.5, 0.2), -0.6)])
def test_moments_match_counts_drawn_by_dense_conditioning(sigma, rho):
    process = standard_process(sigma=sigma, phi=0.7, rho=rho, pace=lv.CosinePace(amplitude=0.5, period=7))
    given = lv.Series([0, 1, 1.6, 9], [40, 35, np.nan, 1000], [5, np.nan, 14, 1000])
    moments = lv.conserved_moments(process, [2.3], given)

    times = np.array([0, 1, 1.6, 2.3])
    path = scipy_log_path(process, times, lambda time: 1 + 0.5 * np.cos(2 * np.pi * time / 7))
    covariance, seen = dense_covariance(process.noise, times), [0, 1, 2, 5]
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen, 6:]).T
    centre = path[3] + weights @ (np.log([40, 5, 35, 14]) - path.ravel()[seen])
    spread = covariance[6:, 6:] - weights @ covariance[seen, 6:]
    draws = process.model.conserved(
        *np.exp(np.random.default_rng(0).multivariate_normal(centre, spread, 10**6)).T
    )
    assert abs(moments.mean[0] - draws.mean()) < 4 * draws.std() / 1000
    assert moments.variance[0] == pytest.approx(draws.var(), rel=0.01)


def test_moments_standardise_simulated_series():
    process = standard_process(sigma=0.3, phi=0.8)
    batch = process.simulate([0, 1, 1.5, 4], seed=0, replicates=20000)
    values = process.model.conserved(batch.prey, batch.predator)
    for given in (batch, None):
        mean, variance = lv.conserved_moments(process, batch.times, given)
        standard = (values - mean) / np.sqrt(variance)
        np.testing.assert_allclose(standard.mean(axis=0), 0, atol=0.03)
        np.testing.assert_allclose(standard.std(axis=0), 1, atol=0.03)


def test_without_noise_h_is_its_level():
    process = standard_process(sigma=0)
    mean, variance = lv.conserved_moments(process, [7, 0, 3])
    np.testing.assert_allclose(mean, process.model.conserved(33, 6), atol=1e-8)
    assert not variance.any()


def test_other_models_have_no_h():
    model = lv.Holling(growth=1, capacity=9, attack=1, half_saturation=2, gain=1, death=0.5)
    with pytest.raises(lv.InputError, match="Only Lotka-Volterra"):
        lv.conserved_moments(lv.Process(model, (1, 1), lv.OUNoise(sigma=0.1)), [1])
