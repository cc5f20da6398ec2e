"""Files that once gave wrong numbers in silence, each with others of its kind."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("form", ["{} \u00b1 3", "{}+/-3", "{} (3)", "{} to 90", "{} of 90 traps"])
def test_spaces_in_cells_make_no_decimal_commas(saved, form, separator, header):
    rows = [("year", "hare", "lynx")] * header
    rows += [(str(1900 + year), form.format(30 + year), form.format(14 + year)) for year in range(4)]
    with pytest.raises(lv.InputError, match=r"'30.*' in row"):
        lv.read(saved("\n".join(map(separator.join, rows))))


def test_an_error_between_spaces_is_no_second_species(saved):
    with pytest.raises(lv.InputError, match="a count and its error"):
        lv.read(saved("1900 30 \u00b1 3\n1901 47 \u00b1 4"), only="prey")


@pytest.mark.parametrize("top", ["", "day hare lynx\n", "Hares, lynx, and cold, 1900\nday hare lynx\n"])
@pytest.mark.parametrize("separator", [" ", ";"])
def test_true_decimal_commas_stay(saved, top, separator):
    text = top.replace("y hare ", f"y{separator}hare{separator}") + "0,5 30,2 4,1\n1,5 47,2 6,1".replace(
        " ", separator
    )
    assert_array_equal(lv.read(saved(text)).to_frame(), [[0.5, 30.2, 4.1], [1.5, 47.2, 6.1]])


@pytest.mark.parametrize(
    ("header", "scale", "error"),
    [
        ("hare_cv", "relative", 0.5),
        ("Rel. error", "relative", 0.5),
        ("SE (%)", "percent", 50),
        ("sd(ln hare)", "log", np.log(1.25) ** 0.5),
        ("Log10SD", "log10", np.log(1.25) ** 0.5 / np.log(10)),
    ],
)
def test_relative_errors(header, scale, error):
    table = pd.DataFrame({"t": [1, 2], "hare": [2e6, 30], "lynx": [4, 5], header: error})
    with pytest.raises(lv.InputError, match=rf"relative errors.*--error-scale {scale}\)"):
        lv.read(table, errors=(header, None))
    assert_allclose(lv.read(table, errors=(header, None), error_scale=scale).relative_errors[:, 0], 0.5)
    (site,) = lv.read_panel(table.assign(site="a"), errors=(header, None), error_scale=scale).sites.values()
    assert_allclose(site.relative_errors[:, 0], 0.5)


@pytest.mark.parametrize(
    ("prey", "predator", "errors"),
    [
        ("Hares", "Lynx", "SE of hare"),
        ("sp1", "sp2", "sp1_se"),
        ("x", "y", "prey_se"),
        ("lynx", "hare", "lynx_se"),
    ],
)
def test_errors_of_the_other_species(prey, predator, errors):
    table = pd.DataFrame({"t": [1, 2], prey: [20, 30], predator: [4, 5], errors: 1})
    lv.read(table, prey=prey, predator=predator, errors=(errors, None))
    with pytest.warns(lv.LvjaxWarning, match="other species"):
        lv.read(table, prey=prey, predator=predator, errors=(None, errors))


def samples(label, factor, seed=0):
    """Two rows at each of 12 times."""
    noise = np.random.default_rng(seed).lognormal(0, 0.3, (2, 24)) * np.tile([1, factor], 12)
    return pd.DataFrame({"t": np.arange(12).repeat(2), label: ["A", "B"] * 12, "hare": noise[0], "lynx": 5})


@pytest.mark.parametrize(("label", "factor"), [("tech", 3), ("sample", 3), ("Bottle no.", 1), ("site", 1)])
def test_separate_populations_are_not_pooled_in_silence(label, factor):
    with pytest.warns(lv.LvjaxWarning, match=f"differ by '{label}'") as caught:
        lv.read(samples(label, factor), repeats="keep")
    assert len(caught) == 1


def test_flasks_are_noticed_among_true_repeats():
    with pytest.warns(lv.LvjaxWarning, match="differ by 'flask'"):
        lv.read(
            pd.concat([samples("flask", 1), samples("flask", 1, seed=1)], ignore_index=True), repeats="keep"
        )


def test_two_observers_are_pooled_in_silence():
    for seed in range(10):
        assert len(lv.read(samples("tech", 1, seed), repeats="keep").times) == 24


@pytest.mark.parametrize(
    ("header", "form"), [("timepoint", "t{}"), ("Time point", "T{}"), ("visit", "day {}"), ("time", "{} h")]
)
def test_labelled_times(header, form):
    times = [0, 1, 2, 4, 10, 12]
    table = pd.DataFrame({"dose": 5, header: map(form.format, times), "hare": range(1, 7), "lynx": 3})
    assert lv.read(table[::-1].reset_index(drop=True)).times.tolist() == times
    assert lv.read(table, time=header).times.tolist() == times
    assert lv.read(table.assign(week=range(6))).times.tolist() == list(range(6))


@pytest.mark.parametrize(
    "text", ["treatment,hare,lynx\nT1,5,3\nT2,2,4\nT3,7,4", "dose,hare,lynx\n1,5,3\n1,2,4"]
)
def test_treatments_are_no_times(saved, text):
    with pytest.raises(lv.InputError, match="No column of times"):
        lv.read(saved(text))


def test_labelled_times_in_two_units_are_refused(saved):
    with pytest.raises(lv.InputError, match="'2d' in row 4"):
        lv.read(saved("time,hare,lynx\n0h,5,3\n12h,2,4\n2d,7,4"))


def test_parts_of_dates_with_a_decimal_mark(inputs, saved):
    whole, series = lv.read(inputs / "seasons_only.csv"), lv.read(inputs / "months_with_decimal_point.csv")
    assert series.to_frame().equals(whole.to_frame()[:24])
    for text in (
        "year;month;day;hare;lynx\n2024,0;1,0;31,0;2;3\n2024,0;2,0;2,0;4;5",
        "year,month,day,hare,lynx\n2.024e3,1e0,3.1e1,2,3\n2.024e3,2e0,2e0,4,5",
        "date,hare,lynx\n20240131.0,2,3\n20240202.0,4,5",
    ):
        assert lv.read(saved(text)).times.tolist() == [0, 2]
    with pytest.warns(lv.LvjaxWarning, match="'month' make no dates"):
        lv.read(saved("year,month,hare,lynx\n2011,early,2,3\n2012,late,4,5"))


def test_strict_open_xml(saved):
    book = openpyxl.Workbook(iso_dates=True)
    book.active.append(["date", "hare", "lynx"])
    for day, hares in ((1, 30.5), (4, 47)):
        book.active.append([pd.Timestamp(2024, 1, day).to_pydatetime(), hares, 4])
    book.save(usual := io.BytesIO())
    with zipfile.ZipFile(usual) as source, zipfile.ZipFile(strict := io.BytesIO(), "w") as copy:
        for name in source.namelist():
            part = source.read(name).decode().replace("<workbook ", '<workbook conformance="strict" ')
            for kind in ("spreadsheetml", "officeDocument", "drawingml"):
                part = part.replace(f"schemas.openxmlformats.org/{kind}/2006", f"purl.oclc.org/ooxml/{kind}")
            copy.writestr(name, part)
    series = lv.read(saved(strict.getvalue(), "strict.xlsx"))
    assert_array_equal(series.to_frame(), [[0, 30.5, 4], [3, 47, 4]])


def test_full_width_numbers(saved):
    assert lv.read(saved("t,hare,lynx\n1,\uff13\uff10\uff0e\uff15,4\n2,47,6")).prey.tolist() == [30.5, 47]


def test_a_mistyped_name_is_noticed(inputs, saved):
    text = (inputs / "labelled_times.csv").read_text(encoding="utf-8").replace("\n", ",checked\n")
    assert list(lv.read_panel(saved(text)).sites) == ["1", "2", "ctl"]
    with pytest.warns(lv.LvjaxWarning, match=r"'ctl\.'.*mistyped"):
        lv.read_panel(saved(text.replace("ctl", "ctl.", 1)))
    with pytest.warns(lv.LvjaxWarning, match="'ha re'.*mistyped"):
        lv.read(saved("t,species,n\n1,hare,3\n1,lynx,5\n2,ha re,4"))


def test_a_warning_points_at_the_line_that_called_lvjax():
    with pytest.warns(lv.LvjaxWarning, match="which is the prey") as heard:
        lv.read(pd.DataFrame({"year": [1, 2, 3], "foo": [30, 47, 70], "bar": [4, 6, 10]}))
    assert heard[0].filename == __file__
