import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lvjax as lv

pytestmark = pytest.mark.filterwarnings("error")


def test_sites_and_coordinates(saved):
    text = (
        "Lat;Long;Post;Year;Mink;Muskrat\n"
        "50,5;-70,25;St John's;2;3;40\n"
        "51;-71;NA;1;5;60\n"
        ";;ST JOHN\u2019S;1;2;30\n"
    )
    panel = lv.read_panel(saved(text))
    assert panel.names == ("Year", "Muskrat", "Mink")
    assert {site: series.prey.tolist() for site, series in panel.sites.items()} == {
        "St John's": [30, 40],
        "NA": [60],
    }
    assert panel.coordinates == {"St John's": (-70.25, 50.5), "NA": (-71, 51)}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("site,year,mink\n1,1,2\n1,2,3\n2,1,4", {}),
        ("site,year,mink\n#1,1,2\n#1,2,3\n#2,1,4", {}),
        ("year,mink,trapline\n1,2,a\n2,3,a\n1,4,b", {}),
        ("site,year,species,count\na,1,mink,2\na,2,mink,3\nb,1,mink,4", {}),
        ("site,year,mink,other\na,1,2,9\na,2,3,9\nb,1,4,9", {"prey": "mink"}),
    ],
)
def test_one_species(saved, text, options):
    panel = lv.read_panel(saved(text), **options)
    assert panel.names[1] == "mink"
    assert [series.prey.tolist() for series in panel.sites.values()] == [[2, 3], [4]]
    assert all(np.isnan(series.predator).all() for series in panel.sites.values())


def test_long_form_with_a_species_absent_from_a_site(saved):
    panel = lv.read_panel(saved("site,year,species,n\na,1,mink,2\na,1,muskrat,30\nb,1,muskrat,40"))
    assert_array_equal(panel.to_frame()[["muskrat", "mink"]], [[30, 2], [40, np.nan]])


def test_a_site_of_two_columns(inputs):
    panel = lv.read_panel(inputs / "treatment_by_flask.csv", site=["treatment", "flask"])
    first_counts = {site: (series.prey[0], series.predator[0]) for site, series in panel.sites.items()}
    assert first_counts == {
        "low / a": (54, 150),
        "low / b": (150, 112),
        "high / a": (151, 192),
        "high / b": (163, 66),
    }


def test_unusable_sites_are_skipped(saved):
    path = saved("site,year,vole\nzero,1,0\nzero,2,4\ntwice,1,2\ntwice,1,3\nempty,1,NA\ngood,1,5")
    with pytest.warns(lv.LvjaxWarning, match="'zero', 'twice', 'empty'"):
        panel = lv.read_panel(path)
    assert list(panel.sites) == ["good"]
    assert "zero in row 2" in panel.skipped["zero"]
    assert "--zeros" in panel.skipped["zero"]
    assert "rows 4 and 5" in panel.skipped["twice"]
    with pytest.warns(lv.LvjaxWarning):
        assert lv.read_panel(path, zeros=0.5).sites["zero"].prey.tolist() == [0.5, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,hare,lynx\n1,2,3\n2,4,5", "--site"),
        ("year,vole,lake,island\n1,2,a,b\n2,4,a,c", "'lake', 'island'.*--site"),
        ("site,year,vole\na,1,2\n,2,3", "empty in row 3"),
        ("site,year,vole\na,1,0\nb,1,0", "No site can be used"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(lv.InputError, match=message):
        lv.read_panel(saved(text))
