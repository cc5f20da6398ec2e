"""An ambiguous file is refused with the option that settles it; a faulty one, with the place of the fault."""

import contextlib

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv
from lvjax.reading import limits

HEAD = "year,hare,lynx\n"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "message", "options", "prey"),
    [
        (HEAD + '1,"1,234",4\n2,987,5', "1.234 or 1234.*--decimal", {"decimal": "."}, [1234, 987]),
        ("year;hare;lynx\n1;1,234;4\n2;2,500;5", "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ("year;hare;lynx\n1;1.234;4\n2;2.500;5", "--decimal", {"decimal": ","}, [1234, 2500]),
        ("year\thare\tlynx\n1\t1.234\t4\n2\t987\t5", "--decimal", {"decimal": ","}, [1234, 987]),
        (HEAD + "01/02/2024,1,4\n02/01/2024,2,5", "row 2.*--date-order", {"date_order": "dmy"}, [2, 1]),
        (HEAD + "01/02/2024,1,4\n02/01/2024,2,5", "--date-order", {"date_order": "mdy"}, [1, 2]),
        ("t,a,b,c\n1,2,3,4\n2,5,6,7", "'a', 'b', 'c'.*--prey", {"prey": "C", "predator": 2}, [4, 7]),
        ("t,hare,vole,lynx\n1,2,3,4\n2,5,6,7", "'hare', 'vole'.*--prey", {"prey": "vole"}, [3, 6]),
        ("day,week,hare,lynx\n7,1,3,4\n14,2,6,7", "'day', 'week'.*--time", {"time": "week"}, [3, 6]),
        (
            "t,hare,lynx,jar\n1,2,3,A\n2,4,5,A\n1,6,7,B\n2,8,9,B",
            "rows 2 and 4.*--where 'jar=A'",
            {"where": {"Jar": "b"}},
            [6, 8],
        ),
        (
            HEAD + "1,2,3\n2,4,5\n3,6,7\n\nyear,lynx,hare\n4,8,9\n5,10,11",
            "second table.*row 6.*--rows",
            {"rows": (7, None)},
            [9, 11],
        ),
        (HEAD + "1,2,3\n2,4,5\n,6,8", "no time in row 4.*--rows", {"rows": (None, 3)}, [2, 4]),
        ("t,species,a,b\n1,hare,2,3\n1,lynx,4,5", "--long", {"long": ("species", "b")}, [3]),
        (
            "day,hare,week,lynx\n1,2,1,3\n2,4,3,5",
            "--time",
            {"time": "day", "predator_time": "week", "rows": (2, 2)},
            [2],
        ),
        (HEAD + "1,0,3\n2,4,5", "--zeros", {"zeros": 0.5}, [0.5, 4]),
    ],
)
def test_ambiguity_is_settled_by_the_named_option(saved, text, message, options, prey):
    path = saved(text)
    with pytest.raises(lv.InputError, match=message):
        lv.read(path)
    assert lv.read(path, **options).prey.tolist() == prey


def test_a_zero_is_placed_by_the_row_of_the_file(inputs):
    with pytest.raises(lv.InputError, match=r"predator is zero in row 5 \(time 3.5\)"):
        lv.read(inputs / "zero_row_number_two_clocks.csv")


def test_another_column_settles_the_decimal_mark(saved):
    assert lv.read(saved("year;hare;lynx\n1;1.234;4,5\n2;987;5")).prey.tolist() == [1234, 987]
    assert lv.read(saved("year;hare;lynx\n1;1.234;4.5\n2;987;5")).prey.tolist() == [1.234, 987]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table of numbers"),
        (HEAD, "no table of numbers"),
        ("year,krill\n1,2\n2,3", "which role.*'krill'.*--prey.*--predator"),
        ("hare,lynx\n5,2\n3,7\n9,1\n2,8", "No column of times"),
        (HEAD + "1,2,\n2,3,", "no counts of lynx"),
        ("# note\n" + HEAD + "1,2,3\n2,about 4,5\n3,4,5", "'about 4' in row 4 of 'hare'"),
        (HEAD + "#DIV/0!,2,3\n2,4,5\n3,4,5", "'#DIV/0!' in row 2"),
        (HEAD + "1,2,3\n2,4,5\n19O3,4,5", "'19O3' in row 4"),
        (HEAD + "1,2,3\n2,4,5\nabout 3,4,5", "'about 3' in row 4"),
        (HEAD + "1900,30,5,4\n1901,4,5", "Row 2 has 4 cells"),
        (HEAD + "1900,30,5,4\n1901,4,5,6\n1902,70,5,6\n1903,7,5,6", "Row 2 has 4 cells"),
        ("year,hare,lynx,note\n1900,987,4,\n1901,1,234,5,", "Row 3 has 5 cells"),
        (HEAD + "1,2,3\n1e999,4,5", "no finite time in row 3"),
        ("year hare lynx\n1 2 3\n2 5\n3 4 5", "Row 3 has 2 cells"),
        ('year,hare,lynx,note\n1,2,3,"wet\n2,4,5,\n3,6,7,', "Row 2 has a quotation mark"),
        ("year;hare;lynx\n1;2.5;3\n2;4,5;5", "mixes decimal marks"),
        (HEAD + "2023-02-28,2,3\n2023-02-29,4,5", "'2023-02-29' in row 3"),
        (HEAD + "13/01/2024,2,3\n01/14/2024,4,5", "not a date like the others"),
        (HEAD + "13/01/2024 6:00 AM,2,3\n01/14/2024 6:00 AM,4,5", "not a date like the others"),
        (HEAD + "1/1/68,2,3\n1/1/69,4,5", "century"),
        (HEAD + "1,2,3\n1,2,3", "rows 2 and 3"),
        (HEAD + "1,-2,3\n2,2,3", r"negative, but hare is in row 2 \(time 1\)"),
        ("# note\n" + HEAD + "2,0,3\n1,2,3\n3,0,1", r"zero in rows 3 and 5 \(times 2, 3\)"),
        ("t,species,n\n1,hare,2\n1,lynx,3\n2,hare,2\n2,lynx,1e999", "lynx is infinite in row 5"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
    ],
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(lv.InputError, match=message):
        lv.read(saved(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prey": "vole"}, "no column 'vole' for prey"),
        ({"prey": "hare", "predator": 2}, "both the prey and the predator"),
        ({"time": "hare", "prey": "hare"}, "two roles"),
        ({"where": {"year": 9}}, "No row has '9'"),
        ({"where": "year=1"}, "where must map"),
        ({"rows": (3, 2)}, "last row"),
        ({"rows": (50, 60)}, "chosen rows"),
        ({"sheet": 1}, "Only a workbook"),
        ({"decimal": ";"}, "decimal must be"),
        ({"encoding": "runes"}, "Unknown encoding"),
        ({"zeros": "drop"}, "zeros must be"),
        ({"long": "species"}, "two columns"),
    ],
)
def test_bad_options(saved, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.read(saved(HEAD + "1,2,3\n2,4,5"), **options)


def test_bad_sources(tmp_path):
    for source, message in [
        (tmp_path / "absent.csv", "No such file"),
        (tmp_path, "Cannot read"),
        ("hare_linx", "Did you mean 'hare_lynx'"),
        ([[1, 2, 3]], "path or a DataFrame"),
        (pd.DataFrame(), "no rows"),
    ]:
        with pytest.raises(lv.InputError, match=message):
            lv.read(source)


def test_limits(saved, monkeypatch):
    path = saved("")
    with path.open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(lv.InputError, match="50,000,000 bytes"):
        lv.read(path)
    with pytest.raises(lv.InputError, match="1,000,000 rows"):
        lv.read(saved("1,2,3\n" * (limits.TABLE_ROWS + 2)))
    monkeypatch.setattr(limits, "SERIES_ROWS", 2)
    assert len(lv.read(saved(HEAD + "1,2,3\n2,4,5")).times) == 2
    with pytest.raises(lv.InputError, match="more than 2 rows"):
        lv.read(saved(HEAD + "1,2,3\n2,4,5\n3,6,7"))


HEADERS = [
    "year",
    "month",
    "time",
    "hare",
    "lynx",
    "site",
    "species",
    "n",
    "replicate",
    "lat",
    "lon",
    "",
    "x",
]
CELLS = [*"1234567890", "2.5", "1,234", "", "NA", "hare", "lynx", '"', "2024-01-31", "1/2/03", "1e999", "#1"]
CELLS += ["<8", "bdl"]


@pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")
@settings(max_examples=100)
@given(
    header=st.lists(st.sampled_from(HEADERS), max_size=5),
    rows=st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=5), max_size=5),
    separator=st.sampled_from(",; \t"),
)
def test_no_table_ends_in_a_traceback(tmp_path_factory, header, rows, separator):
    path = tmp_path_factory.getbasetemp() / "jumble.csv"
    path.write_text("\n".join(separator.join(row) for row in [header, *rows]))
    for reader in (lv.read, lv.read_panel):
        with contextlib.suppress(lv.InputError):
            reader(path)
