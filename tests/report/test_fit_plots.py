import numpy as np
import pytest
from matplotlib.figure import Figure

import lvjax as lv


@pytest.fixture(scope="module")
def fit():
    return lv.fit(lv.example("hare_lynx"), sigma_per_species=True)


def test_the_fits_lines_and_bands_are_each_species_own(fit):
    ax = lv.plot_fit(fit, Figure().subplots())
    for species, name in enumerate(["prey", "predator"]):
        times, path = ax.lines[species].get_data()
        np.testing.assert_allclose(
            np.interp(fit.data.times, times, path), fit.fittedvalues[:, species], rtol=1e-3
        )
        top = ax.collections[species].get_paths()[0].vertices[:, 1].max()
        assert np.log(top / path.max()) == pytest.approx(1.96 * fit.params[f"sigma_{name}"])
        np.testing.assert_array_equal(ax.lines[2 + species].get_ydata(), getattr(fit.data, name))


def test_the_phase_plane_draws_an_orbit_around_the_equilibrium(fit):
    counts, path, centre = lv.plot_phase_plane(fit, Figure().subplots()).lines
    np.testing.assert_array_equal(counts.get_data(), [fit.data.prey, fit.data.predator])
    assert np.ptp(fit.process.model.conserved(*path.get_data())) < 1e-4
    np.testing.assert_allclose(centre.get_xydata()[0], fit.equilibrium)


def test_the_residuals_are_the_whitened_ones(fit):
    lines = lv.plot_residuals(fit, Figure().subplots()).lines[-2:]
    np.testing.assert_array_equal([line.get_ydata() for line in lines], fit.innovations.T)


def test_the_profile_marks_its_interval(fit):
    profile = lv.profile(fit, "death")
    ax = lv.plot_profile(profile, Figure().subplots())
    np.testing.assert_allclose([line[0, 0] for line in ax.collections[0].get_segments()], profile.conf_int())


def test_a_plot_leaves_the_size_of_the_callers_figure(fit):
    assert list(lv.plot_fit(fit, Figure((3, 2)).subplots()).figure.get_size_inches()) == [3, 2]


@pytest.mark.parametrize("name", ["fit", "phase_plane", "residuals", "profile", "site_estimates"])
def test_another_kind_of_result_is_refused(name):
    with pytest.raises(lv.InputError, match="the result of"):
        getattr(lv, f"plot_{name}")(lv.example("hare_lynx"))
