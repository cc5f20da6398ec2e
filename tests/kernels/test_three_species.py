"""The engine fits three species with each likelihood, and does so alike on both back ends."""

import functools

import jax
import numpy as np
import pytest
from kernels import three_species_reference as reference
from kernels.both_ways import assert_as_vmap

import lvjax as lv
from lvjax.engine.batched import fit_each, for_all
from lvjax.engine.likelihoods.selection import likelihood_for
from lvjax.engine.parameters.coordinates import Coordinates
from lvjax.engine.parameters.curve import Curve
from lvjax.engine.problem import Problem
from lvjax.engine.refinement import TIGHT, USUAL_LEVEL, Rules
from lvjax.kernels.mapping import noting_backends
from lvjax.statespace.rules import censored_rule, poisson_rule

INDEPENDENT = {"phi": 0.0, "rho": 0.0}
DISTURBED = {"sigma": 0.05, "tau_a": 0.1, "tau_b": 0.14, "tau_c": 0.07}
# The independent likelihood, the observation model, and the values that are fixed.
KINDS = {
    "exact": (reference.dense_normal, None, {}),
    "process noise": (reference.second_order_filter, None, {"sigma": 0.05, "phi": 0.4, "rho": 0.3}),
    "detection limit": (reference.censored, lv.DetectionLimit(reference.LIMIT), INDEPENDENT),
    "Poisson": (reference.poisson_lognormal, lv.Poisson(), INDEPENDENT),
}


class Ring(lv.Model):
    _species = reference.SPECIES
    rate: float

    def rates(self, a, b, c):
        return self.rate * (b - c), self.rate * (c - a), self.rate * (a - b)


@functools.cache
def fit(kind, backend):
    """The log counts, the estimates by name, and the solution."""
    (_, observation, fixed), disturbed = KINDS[kind], kind == "process noise"
    truth = reference.TRUTH | (DISTURBED if disturbed else {}) | fixed
    logs = reference.log_counts(kind, truth, np.random.default_rng(1))
    likelihood = likelihood_for(False, disturbed, observation, False, False)
    problem = Problem(
        Curve(Coordinates.of(Ring(1.0))), likelihood, reference.TIMES, fixed, observation=observation
    )
    start = np.array(
        [scale.coordinate(truth[name], problem.spacing) for name, scale in problem.scales.items()]
    )
    culture = problem.culture._replace(grid=problem.grid.with_counts(logs=logs))
    settings = Rules.of(TIGHT, float), problem.admissible(start)[None], float(USUAL_LEVEL), 0.0, False
    with lv.computing(backend=backend), noting_backends() as ran:
        solution = fit_each(problem.likelihood, for_all(culture, 2), *for_all(settings))[0].take((0, 0))
    assert ran == {backend}
    assert solution.converged
    return logs, dict(zip(problem.names, problem.values(solution.point), strict=True)), solution


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_the_maximum_of_an_independent_likelihood(kind):
    (independent, _, fixed), (logs, values, solution) = KINDS[kind], fit(kind, "fused")
    assert (kind != "detection limit") or (logs == -np.inf).sum() > 5
    peak = independent(values, logs)
    assert solution.llf == pytest.approx(peak, abs=1e-5)
    for name in values.keys() - fixed.keys():
        below, above = (independent(values | {name: values[name] * by}, logs) - peak for by in (0.999, 1.001))
        assert max(below, above) < 0, name
        assert (above - below) ** 2 / (-8 * (above + below)) < 1e-6, name  # what a parabola has left to gain


@pytest.mark.usefixtures("hasty_xla")
def test_xla_finds_the_same_with_process_noise():
    """test_users_models.py compares fits by the exact likelihood."""
    (*_, ours), (*_, theirs) = fit("process noise", "fused"), fit("process noise", "xla")
    assert ours.llf == pytest.approx(theirs.llf, abs=1e-8)
    np.testing.assert_allclose(ours.point, theirs.point, rtol=1e-6)
    np.testing.assert_allclose(ours.covariance, theirs.covariance, rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("rule", [censored_rule, poisson_rule])
def test_xla_reads_other_counts_alike(rule):
    """Their likelihoods are the same filter with these rules, and a whole fit takes XLA long to compile."""

    def with_slopes(log_count, mean, variance):
        moments = mean, variance
        return jax.jvp(functools.partial(rule, log_count, 0.5), moments, moments)

    rng = np.random.default_rng(0)
    logs = rng.choice([np.nan, -np.inf, 0, np.log(2), np.log(40), np.log(1e6)], 500)
    means = np.nan_to_num(logs, neginf=0) + rng.normal(0, 1, 500)
    assert_as_vmap(with_slopes, logs, means, np.exp(rng.uniform(-4, 0, 500)), roundings=1e8, floor=1)
