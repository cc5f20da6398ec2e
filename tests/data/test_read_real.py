"""Public files as they were found, against copies cleaned separately. None may raise a warning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lvjax as lv

pytestmark = pytest.mark.filterwarnings("error")


def columns(series):
    return np.column_stack([series.times, series.prey, series.predator])


@pytest.mark.parametrize(
    ("found", "options", "clean", "tolerance"),
    [
        ("hudson-bay-lynx-hare.csv", {}, "hare_lynx_1900_1920.csv", 0),
        ("Luckinbill 1973.csv", {}, "luckinbill_1973_digitised.csv", 0),
        ("Data_wolves_moose_Isle_Royale_June2019--Tab1.csv", {}, "isle_royale_1959_2019.csv", 0),
        ("Data_wolves_moose_Isle_Royale_June2019.xlsx", {}, "isle_royale_1959_2019.csv", 0.5),  # unrounded
        ("huffaker_1963.csv", {"where": {"Treatment": "60 weeks"}}, "huffaker_1963_60weeks.csv", 1e-9),
    ],
)
def test_as_found(real_data, found, options, clean, tolerance):
    expected = np.genfromtxt(real_data / clean, delimiter=",", skip_header=1)
    assert_allclose(columns(lv.read(real_data / "as-found" / found, **options)), expected, atol=tolerance)


def test_as_found_without_a_clean_copy(real_data):
    veilleux, blasius = real_data / "as-found" / "vr.raw_fixed.txt", real_data / "as-found" / "C1.csv"
    assert_allclose(columns(lv.read(veilleux)), sorted(np.loadtxt(veilleux).tolist()))
    expected = np.loadtxt(blasius, delimiter=",", skiprows=1, usecols=(0, 1, 2))
    assert_allclose(
        columns(lv.read(blasius, zeros="missing"))[:, 1:], np.where(expected, expected, np.nan)[:, 1:]
    )


@pytest.mark.parametrize(
    "name",
    [
        "mink_muskrat_1848_1911",
        "veilleux_fig11a",
        "luckinbill_1973_digitised",
        "huffaker_1963_60weeks",
        "gause_1934_paramecium_didinium",
    ],
)
def test_only_a_swap_warns(real_data, name):
    path = real_data / f"{name}.csv"
    lv.read(path, zeros="missing")
    with pytest.warns(lv.LvjaxWarning, match="peaks before"):
        lv.read(path, zeros="missing", prey=3, predator=2)


def test_panels(real_data):
    provinces = lv.read_panel(real_data / "panel_mink_muskrat_provinces_1919_1938.csv")
    assert [len(series.times) for series in provinces.sites.values()] == [20] * 8
    assert provinces.names == ("year", "muskrat", "mink")
    districts = lv.read_panel(real_data / "panel_muskrat_saskatchewan_1938_1959.csv", zeros="missing")
    assert len(districts.sites) == 7
