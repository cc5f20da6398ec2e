"""Series with no noise, whose likelihood magnifies every error of rounding and of the solver."""

import numpy as np
import pytest
from reference import standard_process

import lvjax as lv
from lvjax.fitting.search import multistart, starts

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")


def assert_gives_back(fit, model):
    assert fit.converged
    assert fit.params[list(vars(model))].tolist() == pytest.approx(list(vars(model).values()), rel=1e-6)


@pytest.mark.parametrize(("span", "informed"), [(80, False), (80, True), (15, False), (2500, False)])
def test_a_long_series_gives_back_its_rates(span, informed):
    process = standard_process(sigma=0)
    fit = lv.fit(process.simulate(np.linspace(0, span, 2501), seed=0), start=process if informed else None)
    assert_gives_back(fit, process.model)
    assert any("meets the counts exactly" in message for message in fit.warnings)


def test_an_excerpt_leads_to_a_limit_cycle(monkeypatch):
    """At a length that needs no program of its own, and with hardly any other start."""
    monkeypatch.setattr(multistart, "_EXCERPT_LENGTH", 40)
    monkeypatch.setattr(starts, "_SHAPES_IF_LONG", 1)
    for module in (multistart, starts):
        monkeypatch.setattr(module, "LONG", 100)
    model = lv.Holling(growth=1, capacity=250, attack=0.5, half_saturation=60, gain=1.5, death=0.8)
    data = lv.Process(model, (150, 120), lv.OUNoise(0)).simulate(np.arange(128) * 0.9, seed=0)
    monkeypatch.setattr(lv.Holling, "_limit", None)
    assert_gives_back(lv.fit(data, "holling"), model)


def test_an_excerpt_keeps_both_species_and_several_cycles():
    times = np.arange(5000.0)
    logs = np.where(times % 2 == np.arange(2)[:, None], np.sin(2 * np.pi * times / 500), np.nan)
    kept = multistart.excerpt(times, logs[None])
    assert kept[0] == 0
    assert kept[-1] > 1000
    assert np.isfinite(logs[:, kept]).sum(axis=1).tolist() == [64, 64]
