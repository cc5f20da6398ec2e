"""Diffrax's solvers beside the usual steps and SciPy's, and models that are too stiff for the usual steps."""

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
from reference import standard_process
from scipy import integrate, optimize

import lvjax as lv
from lvjax import functional as F

TIMES = np.arange(16.0)


class QuickPrey(lv.Model):
    """The prey settle 10,000 times faster than the predator does."""

    attack: float
    gain: float
    death: float

    def rates(self, prey, predator):
        return 1e4 * (1 - prey / 100 - self.attack * predator), self.gain * prey - self.death


def by_radau(values, times):
    attack, gain, death, predator0 = values

    def field(_, logs):
        prey, predator = np.exp(logs)
        return 1e4 * (1 - prey / 100 - attack * predator), gain * prey - death

    first = np.log([95, predator0])
    return integrate.solve_ivp(field, times[[0, -1]], first, "Radau", times, rtol=1e-9, atol=1e-10).y


@pytest.mark.parametrize(
    ("solver", "error"), [(diffrax.Tsit5(), 1e-7), (diffrax.KenCarp3(), 1e-5), (diffrax.Euler(), 1e-3)]
)
def test_any_solver_gives_the_usual_path(x64, solver, error):
    process, times = standard_process(), [3, -2, 0, 11.5]
    found, usual = process.path(times, solver=solver), process.path(times)
    np.testing.assert_allclose(found, usual, rtol=error)
    assert (found != usual).any()


def test_a_solver_has_the_usual_gradient_through_its_adjoint(x64):
    class Wide(lv.Model):
        weights: jax.Array

        def rates(self, prey, predator):
            return self.weights[:10].sum() - 0.028 * predator, 0.024 * prey - self.weights[10:].sum()

    def total(weights, solver):
        process = lv.Process(Wide(weights), (33, 6), lv.OUNoise(0.2))
        return F.simulate(process, TIMES[:5], jax.random.key(0), solver=solver).prey.sum()

    weights, gradient = np.linspace(0.04, 0.08, 20), eqx.filter_jit(jax.grad(total))
    np.testing.assert_allclose(gradient(weights, diffrax.Bosh3()), gradient(weights, None), rtol=1e-5)


def test_a_fit_by_a_solver_is_the_usual_one():
    data = standard_process().simulate(np.arange(24.0), seed=1)
    usual = lv.fit(data, start=standard_process())
    with lv.computing(solver=diffrax.Bosh3()):
        fit = lv.fit(data, start=standard_process())
    assert (fit.backend, usual.backend, fit.warnings) == ("xla", "fused", usual.warnings)
    assert fit.llf == pytest.approx(usual.llf, abs=1e-4)
    np.testing.assert_allclose(fit.params, usual.params, rtol=1e-3)
    np.testing.assert_allclose(fit.bse, usual.bse, rtol=1e-3)


def test_a_stiff_model_is_fitted_with_no_option_and_agrees_with_radau():
    truth = np.array([0.02, 0.01, 0.3, 2.5])
    logs = by_radau(truth, TIMES) + np.random.default_rng(0).normal(0, 0.05, (2, len(TIMES)))
    start = lv.Process(QuickPrey(*truth[:3]), (95, 2.5), lv.OUNoise(0.05))
    fit = lv.fit(lv.Series(TIMES, *np.exp(logs)), start=start, fixed={"prey0": 95}, independent=True)
    assert "Kvaerno5" in fit.warnings[0]
    best = optimize.least_squares(
        lambda at: (by_radau(np.exp(at), TIMES) - logs).ravel(), np.log(truth), diff_step=1e-5
    )
    np.testing.assert_allclose(fit.params[["attack", "gain", "death", "predator0"]], np.exp(best.x), 1e-4)
    np.testing.assert_allclose(np.log(fit.fittedvalues), by_radau(np.exp(best.x), TIMES).T, atol=1e-4)


def test_an_implicit_solver_serves_in_32_bits():
    process = lv.Process(QuickPrey(0.02, 0.01, 0.3), (95, 2.5), lv.OUNoise(0.05))
    found = np.log(process.path(TIMES, solver=diffrax.Kvaerno3()))
    np.testing.assert_allclose(found, by_radau([0.02, 0.01, 0.3, 2.5], TIMES).T, atol=1e-3)


def test_a_path_that_outlasts_the_usual_solver_goes_to_an_implicit_one(x64):
    process, times = (
        lv.Process(QuickPrey(0.02, 0.01, 0.3), (95, 2.5), lv.OUNoise(0.05)),
        np.array([0, 3, 4e3]),
    )
    np.testing.assert_allclose(
        np.log(process.path(times)), by_radau([0.02, 0.01, 0.3, 2.5], times).T, atol=1e-6
    )


@pytest.mark.parametrize("solver", ["Kvaerno5", diffrax.Kvaerno5, diffrax.SemiImplicitEuler()])
def test_what_is_no_solver_of_such_equations_is_refused(solver):
    with pytest.raises(lv.InputError, match="solver"), lv.computing(solver=solver):
        standard_process().path(TIMES)
