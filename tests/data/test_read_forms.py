"""An ordinary file gives the same series as its clean twin, with no options and no warning."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import lvjax as lv
from lvjax.reading.decoding import decode_text

pytestmark = pytest.mark.filterwarnings("error")

ROWS = [(1900, 1230.5, 4), (1901, 47, 6.25), (1902, 70.5, 9), (1903, 77, 35.5)]
TWIN = pd.DataFrame(ROWS, columns=["year", "hare", "lynx"])


def table(header="year,hare,lynx", row="{0},{1},{2}"):
    lines = [row.format(*values, n=number + 1) for number, values in enumerate(ROWS)]
    return "\n".join([header, *lines]).lstrip("\n") + "\n"


def assert_twin(series, rows=ROWS):
    assert_array_equal(np.column_stack([series.times, series.prey, series.predator]), rows)


CLEAN = table()
FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs lined up by eye": CLEAN.replace(",", "\t").replace("47\t", "47\t\t"),
    "spaces": table("  year hare   lynx", " {0}  {1} {2} "),
    "spaces and units": table("time (years)   hare (n)   lynx (n)", "{0}   {1}   {2}"),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "markdown": table("| year | hare | lynx |\n|---|---|---|", "| {0} | {1} | {2} |"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "german thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1230", "1.230"),
    "french thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1230", "1\u202f230"),
    "swiss thousands": CLEAN.replace("1230", "1'230"),
    "quoted thousands": CLEAN.replace("1230.5", '"1,230.5"'),
    "comments": '# 5" traps, 1900, 1903\n'
    + CLEAN.replace("1902", "#1901.5,1,1\n1902").replace("6.25", "6.25 # ok"),
    "commented header": table("# year lynx hare", "{0} {2} {1}"),
    "title and metadata": "Pelts, by year, of hare\nYears,1900,1903\n\n" + CLEAN,
    "unit row": table("year,lynx,hare\n(years),thousands,thousands", "{0},{2},{1}"),
    "two header rows": table("when,what,what\nyear,lynx,hare", "{0},{2},{1}"),
    "header over two lines": table('year,"lynx\n(pelts)","hare\n(pelts)"', "{0},{2},{1}"),
    "repeated header": CLEAN.replace("1902", "year,hare,lynx\n1902"),
    "blank rows": CLEAN.replace("\n", "\n,,\n\n"),
    "footers": CLEAN + "Total,1425,54.75\nSource: a ledger, 1924\n",
    "no header": table(""),
    "write.csv": table('"","year","hare","lynx"', '"{n}",{0},{1},{2}'),
    "write.table": table('"year" "hare" "lynx"', '"{n}" {0} {1} {2}'),
    "row numbers under a hash": table("#,year,hare,lynx", "{n},{0},{1},{2}"),
    "years as row names": table("hare,lynx"),
    "years as an unnamed index": table(",hare,lynx"),
    "extra columns": table("lynx price,notes,year,hare_se,lynx,snow,hare", "7,fine,{0},1,{2},3,{1}"),
    "unnamed notes": CLEAN.replace("6.25", "6.25,a wet year"),
    "letter case": table("YEAR,LynxCount,Snowshoe Hares", "{0},{2},{1}"),
    "role words outrank species": table("year,hare (predator),lynx (prey)", "{0},{2},{1}"),
    "unsorted": "\n".join(CLEAN.splitlines()[index] for index in (0, 3, 1, 4, 2)),
    "long": table("Species,Year,N", "Lynx,{0},{2}\nhare,{0},{1}").replace("hare,1902", "HARE,1902"),
    "long without telling headers": table("year,what,seen", "{0},lynx,{2}\n{0},hare,{1}"),
    "a time for each": table("pred_time,n,prey_time,n", "{0},{2},{0},{1}"),
    "new year's days": table(row="{0}-01-01,{1},{2}"),
    "yearly dates in either order": table(row="01/07/{0},{1},{2}"),
    "winters": table(row="{0}/0{n},{1},{2}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_forms(saved, form):
    assert_twin(lv.read(saved(FORMS[form])))


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "#N/A", "-", ".", "?", "null", "NA yet", "missing"])
def test_spellings_of_missing(saved, mark):
    assert_array_equal(lv.read(saved(CLEAN.replace("47", mark))).prey, [1230.5, np.nan, 70.5, 77])


def test_missing_code_is_announced(saved):
    with pytest.warns(lv.LvjaxWarning, match="-999 in 'hare'"):
        assert np.isnan(lv.read(saved(CLEAN.replace("47", "-999"))).prey[1])


def test_code_pages(saved):
    with pytest.warns(lv.LvjaxWarning, match="Windows-1252"):
        assert lv.read(saved(table("année,lièvre,lynx").encode("cp1252"))).names[1] == "lièvre"
    assert lv.read(saved(table("rok,zając,lynx").encode("cp1250")), encoding="cp1250").names[1] == "zając"
    with pytest.warns(lv.LvjaxWarning):
        assert decode_text("é".encode() + "é".encode("cp1252")) == "éé"


@pytest.mark.parametrize(
    "frame",
    [
        TWIN,
        TWIN.set_index("year"),
        TWIN.set_index("year").rename_axis(None),
        TWIN[["lynx", "hare", "year"]].iloc[::-1],
        TWIN.convert_dtypes(),
        TWIN.astype(str),
        TWIN.assign(year=pd.to_datetime(TWIN.year.astype(str), format="%Y")),
        TWIN.assign(year=pd.to_datetime(TWIN.year.astype(str), format="%Y").dt.tz_localize("+09:00")),
        TWIN.melt("year"),
        pd.DataFrame(ROWS),
    ],
)
def test_frames(frame):
    before = frame.copy()
    assert_twin(lv.read(frame))
    pd.testing.assert_frame_equal(frame, before)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def test_the_sheet_with_the_counts_is_found(saved):
    counts = [["Pelts"], [], [None, "year", "hare", "lynx"], *([None, *row] for row in ROWS)]
    assert_twin(lv.read(saved(workbook(weather=[["year", "rain"], [1900, 3], [1901, 4]], counts=counts))))


def test_two_such_sheets_need_a_choice(saved):
    path = saved(workbook(old=[list(TWIN), *ROWS[:2]], new=[list(TWIN), *ROWS]))
    with pytest.raises(lv.InputError, match=r"'old', 'new'.*--sheet"):
        lv.read(path)
    assert_twin(lv.read(path, sheet="NEW"))
    assert_twin(lv.read(path, sheet=2), ROWS[:2])


def with_cell(xml):
    """A workbook whose last count of hares is this cell, as a spreadsheet program would store it."""
    source = zipfile.ZipFile(io.BytesIO(workbook(counts=[list(TWIN), *ROWS, [1904, 99, 5]])))
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b'<c r="B6" t="n"><v>99</v></c>', xml.encode()))
    return file.getvalue()


@pytest.mark.parametrize(
    "cell",
    ['<c r="B6"><f>B2*2</f><v></v></c>', '<c r="B6"><f>B2*2</f><v/></c>', '<c r="B6" t="str"><f>B2</f></c>'],
)
def test_formulas_without_results_are_announced(saved, cell):
    with pytest.warns(lv.LvjaxWarning, match="formulas"):
        assert np.isnan(lv.read(saved(with_cell(cell))).prey[-1])


@pytest.mark.parametrize("value", ["<v></v>", "<v/>"])
def test_an_empty_text_is_a_stored_result(saved, value):
    cell = f'<c r="B6" t="str" s="0"><f>IF(B2&gt;0,"",1)</f>{value}</c>'
    assert np.isnan(lv.read(saved(with_cell(cell))).prey[-1])


@pytest.mark.parametrize("name", ["counts.xls", "counts.ods"])
def test_other_workbooks(inputs, saved, name):
    """Each has the sheets 'notes', 'counts', 'across' (transposed, of other species) and 'dated'."""
    path = saved((inputs / name).read_bytes(), "any name")
    assert_twin(lv.read(path, sheet="counts"))
    assert_twin(lv.read(path, prey="vole", predator="stoat"))
    with pytest.raises(lv.InputError, match=r"'counts', 'across', 'dated'.*--sheet"):
        lv.read(path)
    with pytest.raises(lv.InputError, match="zero in row 6"):
        lv.read(path, sheet="dated")
    assert_array_equal(lv.read(path, sheet="dated", zeros="missing").times, [0, 2, 3])
    with pytest.raises(lv.InputError, match="damaged"):
        lv.read(saved((inputs / name).read_bytes()[:1000]))


def test_each_species_at_its_own_times(saved):
    series = lv.read(saved("time,lynx,time,hare\n0,4,0,30\n1.5,6,1,47\n,,2,70\n"))
    assert_twin(series, [(0, 30, 4), (1, 47, np.nan), (1.5, np.nan, 6), (2, 70, np.nan)])


@pytest.mark.parametrize(
    ("dates", "times", "unit"),
    [
        ("2024-02-28|2024-03-01|2024-03-02", [0, 2, 3], "days since 2024-02-28"),
        ("28.02.2024|01.03.2024|02.03.2024", [0, 2, 3], "days since 2024-02-28"),
        ("2/28/2024|3/1/2024|3/2/2024", [0, 2, 3], "days since 2024-02-28"),
        ("28 Feb 2024|1-Mar-2024|March 2, 2024", [0, 2, 3], "days since 2024-02-28"),
        ("20240228|20240301|20240302", [0, 2, 3], "days since 2024-02-28"),
        ("2024-02-28 06:00|2024-02-28T18:00:00Z|2024-02-29", [0.25, 0.75, 1], "days since 2024-02-28"),
        ("2/28/2024 6:00 AM|2/28/2024 6:00 PM|2/29/2024", [0.25, 0.75, 1], "days since 2024-02-28"),
        ("1990-01-01T00:00+01:00|1991-01-01T00:00+01:00|1992-01-01T00:00+01:00", [1990, 1991, 1992], "years"),
        ("1990-12-31 23:00-0500|1991-12-31 23:00-0500", [1990, 1991], "years"),
        ("1880-01-01 00:00:00+00:53:28|1881-01-01 00:00:00+00:53:28", [1880, 1881], "years"),
        (
            "2024-01-01T00:00+01:00|2024-04-01T00:00+02:00|2024-07-01T00:00+02",
            [2024, 2024.25, 2024.5],
            "years",
        ),
        ("2024-03-31T00:00+01:00|2024-04-01T00:00+02:00", [0, 23 / 24], "days since 2024-03-31"),
        ("2024-03-01T09:00+03:00|2024-03-01T13:00-05:00", [0.25, 0.75], "days since 2024-03-01"),
        ("2024-01-31|2024-04-30|2024-07-31", [2024, 2024.25, 2024.5], "years"),
        ("Jan 2024|Apr 2024|Jul 2024", [2024, 2024.25, 2024.5], "years"),
        ("01.2024|04.2024|07.2024", [2024, 2024.25, 2024.5], "years"),
    ],
)
def test_dates(saved, dates, times, unit):
    series = lv.read(saved("date;hare;lynx\n" + "".join(f"{date};5;2\n" for date in dates.split("|"))))
    assert_array_equal(series.times, times)
    assert series.names[0] == f"date ({unit})"


def test_dates_in_parts(saved):
    assert_array_equal(
        lv.read(saved("year,month,hare,lynx\n2024,Jan,5,2\n2024,Jul,6,3")).times, [2024, 2024.5]
    )
    path = saved("date,time,hare,lynx\n2024-01-01,06:00,5,2\n2024-01-01,18:00,6,3")
    assert_array_equal(lv.read(path).times, [0.25, 0.75])


def test_two_digit_years_are_announced(saved):
    with pytest.warns(lv.LvjaxWarning, match="1999 to 2000"):
        assert_array_equal(lv.read(saved("date,hare,lynx\n15/6/99,5,2\n15/6/00,6,3")).times, [1999, 2000])


def test_a_batch_reads_back(saved):
    counts = np.random.default_rng(0).lognormal(size=(2, 12, 3))
    batch = lv.Series([0, 0.5, 1], *counts)
    path = saved(batch.to_frame().to_csv(index=False))
    assert_array_equal([lv.read(path).prey, lv.read(path).predator], counts)
    assert_array_equal(lv.read(path, where={"replicate": 10}).prey, counts[0, 10], strict=True)


def test_a_file_outranks_the_example_of_its_name(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_array_equal(lv.read("hare_lynx").prey, lv.example("hare_lynx").prey)
    saved(CLEAN, "hare_lynx")
    assert_twin(lv.read("hare_lynx"))


COUNTS = st.floats(1e-9, 1e12) | st.integers(1, 10**7).map(float)


@settings(max_examples=60)
@given(
    times=st.lists(
        st.floats(-1e4, 1e4).map(lambda time: round(time, 4)), min_size=2, max_size=8, unique=True
    ),
    data=st.data(),
    notation=st.sampled_from([",.", "\t.", " .", ";.", ";,", "\t,", "|."]),
    order=st.permutations(["time", "prey", "predator"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_round_trip(tmp_path_factory, times, data, notation, order, encoding, line_end):
    prey, predator = (data.draw(st.lists(COUNTS, min_size=len(times), max_size=len(times))) for _ in range(2))
    frame = lv.Series(times, [np.nan, *prey[1:]], predator).to_frame()
    text = frame[order].to_csv(
        index=False, sep=notation[0], decimal=notation[1], na_rep="NA", lineterminator=line_end
    )
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    path.write_bytes(text.encode(encoding))
    assert_twin(lv.read(path, decimal=notation[1] if notation != ",." else None), frame)
