"""Which back end a user's model gets, through public calls."""

import functools
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import odeint

import lvjax as lv
from lvjax.kernels import native, scalars

TIMES = np.arange(24.0)
DAYS = np.linspace(-2, 25, 100)
HEAT = 1 + 0.1 * np.sin(DAYS / 2)


def rates(xp, growth, prey, predator, time):
    heat = xp.interp(time, DAYS, HEAT) * (1 + 0.1 * xp.cos(time))
    meals = xp.array([[0, -0.6], [0.5, 0]]) @ xp.stack(
        [xp.where(prey > 1, prey**0.9, 0.1 + 0.9 * prey), predator]
    )
    return growth * heat + meals[0], meals[1] - 0.5


class Heated(lv.Model):
    growth: float

    def rates(self, prey, predator, time):
        return rates(jnp, self.growth, prey, predator, time)


def fit(rows=slice(None)):
    path = odeint(lambda z, time: rates(np, 0.6, *np.exp(z), time), np.log([1.8, 1]), TIMES)
    counts = np.exp(path.T[:, None] + np.random.default_rng(0).normal(0, 0.1, (2, 11, len(TIMES))))
    start = lv.Process(Heated(0.6), (1.8, 1), lv.OUNoise(0.1))
    return lv.fit(lv.Series(TIMES, *counts[:, rows]), start=start, independent=True)


@pytest.fixture(scope="module")
def usual():
    return fit()


def test_where_powers_trigonometry_a_covariate_and_small_arrays_are_fused(usual):
    assert usual.backend == "fused"
    assert usual.params["growth"].mean() == pytest.approx(0.6, rel=0.02)


def test_a_fit_depends_on_neither_its_batch_nor_the_threads(usual):
    with lv.computing(threads=3):
        for rows in (np.s_[::-1], np.s_[4:6]):
            assert (np.array(fit(rows).params) == np.array(usual.params)[rows]).all()


@pytest.mark.usefixtures("hasty_xla")
def test_xla_gives_the_same_fits_without_an_operation_or_without_llvmlite(usual, monkeypatch, forget_kernels):
    """One model serves both cases, since XLA takes long to compile another."""
    with monkeypatch.context() as patch:
        patch.delitem(scalars.RULES, "cos")
        forget_kernels()
        lacking = fit()
    monkeypatch.setattr(native, "processor", functools.cache(native.processor.__wrapped__))
    for name in ("llvmlite", "llvmlite.binding"):
        monkeypatch.setitem(sys.modules, name, None)
    forget_kernels()
    for found in (lacking, fit()):
        assert found.backend == "xla"
        np.testing.assert_allclose(found.llf, usual.llf, atol=1e-6)
        np.testing.assert_allclose(found.params, usual.params, rtol=1e-5)
