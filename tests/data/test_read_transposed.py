"""A table whose times run along a row reads like its upright twin, and no upright table is turned."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lvjax as lv

pytestmark = pytest.mark.filterwarnings("error")

TWIN = pd.DataFrame({"year": [1900, 1901, 1902], "hare": [30, 47.5, 70], "lynx": [4, 6, 9]})
TIMES, COUNTS = "1900,1901,1902\n", "lynx,4,6,9\nhare,30,47.5,70\n"
FORMS = {
    "plain": "year," + TIMES + COUNTS,
    "times last": COUNTS + "Time (days)," + TIMES,
    "empty corner": "," + TIMES + COUNTS,
    "no corner": (TIMES + COUNTS).replace(",", " "),
    "species in the corner": "Species," + TIMES + COUNTS,
    "a title in the corner": "Pelts sold," + TIMES + COUNTS,
    "title and note": "Pelts,,,\nyear," + TIMES + COUNTS + "Source:,a ledger\n",
    "write.csv": '"","V1","V2","V3"\nyear,' + TIMES + COUNTS,
    "write.table": ("V1,V2,V3\nyear," + TIMES + COUNTS).replace(",", " "),
    "coded columns": "variable,t1,t2,t3\nyear," + TIMES + COUNTS,
    "decimal commas": ("year," + TIMES + COUNTS).replace(",", ";").replace(".", ","),
    "dates": "date,1900-01-01,1901-01-01,1902-01-01\n" + COUNTS,
    "units and totals": "year,unit,1900,1901,1902,Total\nlynx,pelts,4,6,9,19\nhare,pelts,30,47.5,70,147.5",
    "indented": ",year,1900,1901,1902\n,lynx,4,6,9\n,hare,30,47.5,70",
    "other rows": "year," + TIMES + "lynx_se,1,1,1\nweather,wet,wet,dry\n" + COUNTS,
    "long": TWIN.melt("year").T.to_csv(),
}


def numbers(series):
    return series.to_frame().to_numpy().tolist()


@pytest.mark.parametrize("form", FORMS)
def test_forms(saved, form):
    assert numbers(lv.read(saved(FORMS[form]))) == TWIN.to_numpy().tolist()


@pytest.mark.parametrize("frame", [TWIN.T, TWIN.set_index("year").T, TWIN.set_index("year").T.reset_index()])
def test_frames(frame):
    assert numbers(lv.read(frame)) == TWIN.to_numpy().tolist()


def test_rows_are_chosen_by_name(inputs):
    path = inputs / "transposed_with_r_header.csv"
    with pytest.raises(lv.InputError, match=r"'N1', 'P1', 'N2', 'P2'.*--prey"):
        lv.read(path)
    series = lv.read(path, prey="N1", predator="P1")
    assert series.times.tolist() == list(range(0, 67, 6))
    assert series.prey.tolist() == [31, 54, 44, 62, 38, 35, 16, 15, 22, 23, 36, 49]
    assert series.predator.tolist() == [12, 10, 11, 22, 43, 33, 28, 24, 14, 11, 9, 7]


@pytest.mark.parametrize(
    "text",
    [
        "site,a,a,a,b\nyear,1,2,3,1\nvole,5,6,7,8",
        "site,1900,1901,1902\na,5,6,7\nb,8,,\nTotal,13,6,7",
        "site,species,1900,1901,1902\na,vole,5,6,7\nb,vole,8,NA,NA",
        "site,lat,lon,1900,1901,1902\na,50,10,5,6,7\nb,51,11,8,NA,NA",
        "site,1900,1901,1902\n1,5,6,7\n2,8,NA,NA",
    ],
)
def test_panels(saved, text):
    first, second = lv.read_panel(saved(text)).sites.values()
    assert (first.prey.tolist(), second.prey[0]) == ([5, 6, 7], 8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year," + TIMES + COUNTS.replace("6", "0"), r"zero in column 3 \(time 1901\)"),
        ("year," + TIMES + COUNTS.replace("9", "few"), "'few' in column 4"),
        ("year,1900,1901,1901\n" + COUNTS, "repeated, in columns 3 and 4"),
        ("year," + TIMES + COUNTS.replace("30", "1,030"), "Row 3 has 5 cells"),
        (("year," + TIMES + COUNTS.replace("6,", "")).replace(",", " "), "Row 2 has 3 cells"),
    ],
)
def test_faults_are_placed_as_in_the_file(saved, text, message):
    with pytest.raises(lv.InputError, match=message):
        lv.read(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "light,t,hare,lynx\nday,1,20,30\nnight,2,40,50",
        "lake,1,20,30\npond,2,40,50",
        "observer,,hare,lynx\nAnn,1,20,30\nDay,2,40,50",
        "a,1,20,30\nb,2,40,50",
        "site 1,1,20,30\nsite 2,2,40,50",
        ",0,1,2\nfirst,1,20,30\nsecond,2,40,50",
        "Day 1,1,20,30\nDay 2,2,40,50",
        "light,when,hare,lynx\nday,1,20,30\nnight,2,40,50",
        "first day of thaw,1,20,30\nfloods,2,40,50",
    ],
)
def test_upright_tables_with_named_rows_stay(saved, text):
    rows = (2, None) if text.startswith(",") else None
    assert numbers(lv.read(saved(text), rows=rows)) == [[1, 20, 30], [2, 40, 50]]


@given(
    rows=st.lists(
        st.tuples(*[st.integers(1, 3000)] * 3), min_size=2, max_size=7, unique_by=lambda row: row[0]
    ).map(sorted),
    order=st.permutations(["day", "prey", "predator"]),
    header=st.booleans(),
    separator=st.sampled_from(",;\t "),
)
def test_round_trip(tmp_path_factory, rows, order, header, separator):
    path = tmp_path_factory.getbasetemp() / "transposed.csv"
    pd.DataFrame(rows, columns=["day", "prey", "predator"])[order].T.to_csv(
        path, header=header, sep=separator
    )
    assert numbers(lv.read(path)) == list(map(list, rows))
