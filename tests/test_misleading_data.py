"""Series that mislead a fit: species counted at different times, a wild count, a mistyped time, no cycle."""

import pathlib
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import standard_process

import lvjax as lv
from lvjax.data.spacing import observed_gap
from lvjax.fitting.sampling import refuse_stray_times, stray_time_cautions
from lvjax.pairs import efficiency_methods
from lvjax.runtime.results import number
from lvjax.studies.values import model_truth

INPUTS = pathlib.Path(__file__).parent / "inputs"
pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")


def fit_file(name, **options):
    return lv.fit(lv.read(INPUTS / f"{name}.csv"), **options)


def said(fit, words):
    return [message for message in fit.warnings if words in message]


def staggered(process, seed):
    data = process.simulate(np.arange(60) / 2, seed=seed)
    odd = np.arange(60) % 2 == 1
    return lv.Series(data.times, np.where(odd, np.nan, data.prey), np.where(odd, data.predator, np.nan))


@pytest.mark.parametrize("fixed", [{}, {"phi": 0}])
def test_rho_has_its_whole_range_in_every_interval_when_the_species_never_meet(fixed):
    fit = fit_file("staggered_times_rho_interval", fixed=fixed)
    assert said(fit, "rho is undetermined")
    refits = lv.bootstrap(fit, replicates=49)
    tables = [fit.conf_int(), *(refits.conf_int(method=m) for m in ("studentised", "basic", "percentile"))]
    for table in tables:
        assert table.loc["rho"].tolist() == [-1, 1]
        assert 0.3 < table.loc["growth", "lower"] < table.loc["growth", "upper"] < 1
    assert lv.profile(fit, "rho", values=[0]).conf_int().tolist() == [-1, 1]
    assert fit.bse["rho"] == refits.bse["rho"] == np.inf


def test_memory_determines_rho_though_the_species_never_meet():
    process = standard_process(sigma=0.1, phi=0.8, rho=0.7)
    fit = lv.fit(staggered(process, seed=0), start=process, fixed={"phi": 0.8})
    lower, upper = fit.conf_int().loc["rho"]
    assert not said(fit, "undetermined")
    assert 0 < lower < 0.7 < upper < 1


def test_refits_on_the_boundary_of_rho_do_not_narrow_its_interval():
    process = standard_process(sigma=0.1, phi=0.8, rho=0.99)
    fit = lv.fit(staggered(process, seed=0), start=process)
    refits = lv.bootstrap(fit, replicates=49)
    assert (refits.params["rho"] > 0.998).mean() > 0.1
    assert refits.conf_int().loc["rho", "lower"] <= fit.conf_int().loc["rho", "lower"] + 1e-9


@pytest.mark.parametrize("period", [1, 0.5, 1.0001])
def test_a_pace_that_repeats_between_the_counts_cannot_show(period):
    process = standard_process(sigma=0.1, pace=lv.CosinePace(amplitude=0.5, period=period))
    fit = lv.fit(process.simulate(range(40), seed=0), start=process, estimate_pace=True)
    assert said(fit, "pace_amplitude, pace_phase are undetermined: every gap between the counts holds whole")
    assert not said(fit, "pace_amplitude is on its boundary")


def test_the_phase_of_a_pace_that_is_not_there_is_undetermined():
    pace = lv.CosinePace(amplitude=0.001, period=7, phase=0.5)
    process = standard_process(sigma=0.1, pace=pace)
    fit = lv.fit(process.simulate(range(40), seed=0), start=process, estimate_pace=True)
    assert said(fit, "pace_phase is undetermined")
    assert fit.conf_int().loc["pace_phase"].tolist() == [-np.pi, np.pi]


def test_no_alias_wins_when_each_species_is_counted_daily():
    data = lv.read(INPUTS / "staggered_times_alias.csv")
    assert lv.fit(data).period == pytest.approx(9.8, abs=0.2)
    with pytest.raises(lv.InputError, match="two sampling gaps, 2"):
        lv.fit(data, method="closed-orbit", period=1.11)


@given(st.floats(0.01, 0.99), st.integers(1, 5))
def test_the_gap_is_that_of_the_species_counted_more_often(lag, every):
    prey, predator = np.arange(30.0), np.arange(0, 30, every) + lag
    times = np.sort(np.r_[prey, predator])
    assert observed_gap(times, np.array([np.isin(times, prey), np.isin(times, predator)])) == pytest.approx(1)


def test_an_outlier_is_named_with_the_fit_without_it():
    data = lv.read(INPUTS / "one_near_zero.csv")
    (message,) = said(lv.fit(data), "outlier")
    without = lv.fit(lv.Series(data.times, data.prey, np.r_[np.nan, data.predator[1:]]))
    assert "predator at day 0 (row 1 " in message
    assert f"period {number(without.period)} " in message
    assert without.period == pytest.approx(10.26, abs=0.05)
    assert not said(without, "outlier")


@pytest.mark.parametrize(("row", "species", "factor"), [(7, 0, 10), (23, 1, 0.1), (12, 1, 1000)])
def test_a_slipped_decimal_point_is_found(row, species, factor):
    process = standard_process(sigma=0.15)
    data = process.simulate(range(24), seed=row)
    assert not said(lv.fit(data, start=process), "outlier")
    counts = np.array([data.prey, data.predator])
    counts[species, row] *= factor
    (message,) = said(lv.fit(lv.Series(data.times, *counts), start=process), "outlier")
    assert f"{data.names[1 + species]} at time {row} (row {row + 1} " in message


def test_a_sigma_per_species_is_advised_where_it_fits_far_better():
    data = standard_process(sigma=(0.05, 0.3)).simulate(range(24), seed=0)
    one, two = lv.fit(data), lv.fit(data, sigma_per_species=True)
    assert said(one, "errors of predator")
    assert two.llf > one.llf + 8
    assert not said(one, "outlier")
    assert not said(two, "sigma per species")
    assert not said(lv.fit(lv.example("hare_lynx")), "sigma per species")


def test_a_period_has_one_value_wherever_it_is_printed():
    fit = fit_file("no_cycle_three_periods")
    printed = re.findall(r"period(?: is)?\s+(\d[\d.e+]*\d)", " ".join(str(fit).split()))
    assert len(printed) >= 3
    assert set(printed) == {number(fit.period)}


def test_a_mistyped_year_is_refused_by_name():
    with pytest.raises(lv.InputError, match=r"19200 \(row 21 .* far from all others"):
        fit_file("mistyped_year")


def at(times):
    return lv.Series(times, np.ones(len(times)), np.ones(len(times)))


@given(st.integers(3, 40), st.integers(3, 40), st.floats(1, 1e5))
def test_two_field_seasons_are_no_mistake(first, second, pause):
    data = at(np.r_[np.arange(first), first + pause + np.arange(second)])
    refuse_stray_times(data)
    assert not stray_time_cautions(data)


def test_strays_are_found_at_both_ends_and_nearer_ones_only_warn():
    years = np.arange(1900, 1920)
    with pytest.raises(lv.InputError, match="192, 19210"):
        refuse_stray_times(at(np.r_[years, 192, 19210]))
    refuse_stray_times(at(np.r_[years, 1820]))
    assert "1820" in stray_time_cautions(at(np.r_[years, 1820]))[0]


def test_the_mean_ratio_is_refused_under_a_pace():
    pace = lv.CosinePace(amplitude=0.5, period=10)
    process = standard_process(pace=pace)
    data = standard_process().simulate(range(24), seed=0)
    for options in (
        {"known": process},
        {"pace": pace, "method": "wald"},
        {"start": process, "estimate_pace": True},
    ):
        with pytest.raises(lv.InputError, match="under a pace"):
            lv.efficiency_test(data, 0.6, of="mean_ratio", **options)
    with pytest.raises(lv.InputError, match="under a pace"):
        lv.fit(data, pace=pace, fixed={"mean_ratio": 0.6})
    with pytest.raises(lv.InputError, match="under a pace"):
        lv.likelihood_ratio_test(data, {"mean_ratio": 0.6}, pace=pace)
    assert "mean_ratio" not in model_truth(process)
    assert "mean_ratio" in model_truth(standard_process(pace=lv.CosinePace(amplitude=0, period=10)))


def test_printing_an_efficiency_test_runs_its_bootstrap_once(monkeypatch):
    calls, interval = [], efficiency_methods._root_interval
    monkeypatch.setattr(
        efficiency_methods, "_root_interval", lambda *given: calls.append(1) or interval(*given)
    )
    result = lv.efficiency_test(lv.example("hare_lynx"), 0.5, replicates=39)
    assert str(result) == str(result)
    assert result.to_dict()["conf_int"] == result.conf_int().to_dict()
    assert len(calls) == 1
