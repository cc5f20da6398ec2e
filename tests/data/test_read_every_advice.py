"""Each message that advises an option, with every option in it followed in Python and as a flag."""

import ast
import re
import shlex
import warnings

import click
import openpyxl
import pandas as pd
import pytest

import lvjax as lv
from lvjax.cli.reading import panel_source, series_source

NAMES = "site|time|predator_time|prey|predator|long|where|rows|sheet|decimal|date_order|errors|error_scale"
NAMES += "|repeats|only|zeros|encoding"
QUOTED = r"'[^']*'|\"[^\"]*\""
VALUE = rf"\{{.*?\}}|\[.*?\]|\(.*?\)|{QUOTED}|[\d.]+"
IN_FULL = re.compile(rf"\b({NAMES})=({VALUE})(?: \(|, )(--(?:{QUOTED}|[^()])*)\)")
BY_NAME = re.compile(rf"\b((?:{NAMES})=(?: and \w+=)?) \((--[-\w, ]+)\)")
COMMANDS = {
    lv.read: click.command()(series_source(lambda data: data)),
    lv.read_panel: click.command()(panel_source(lambda panel: panel)),
}


def as_flags(options):
    flags = []
    for name, value in options.items():
        if name == "where":
            value = "=".join(*value.items())
        elif name in ("errors", "rows") and isinstance(value, tuple):
            value = (":" if name == "rows" else ",").join(str(part or "") for part in value)
        flags += [f"--{name.replace('_', '-')}", *(value if name == "long" else [str(value)])]
    return flags


def courses(message, answers):
    """The options and flags on offer. Where a message leaves the value to the user, `answers` gives it."""
    if '(zeros="keep")' in message:  # on the command line, the flag of the fit that follows implies it
        yield {"zeros": "keep"}, ["--zeros", "keep"]
    for name, value, flags in IN_FULL.findall(message):
        yield {name: ast.literal_eval(value)}, shlex.split(flags)
    for names, flags in BY_NAME.findall(message):
        options = {name: answers[name] for name in re.findall(r"(\w+)=", names)}
        assert flags.split(", ") == as_flags(options)[:: 3 if "long" in options else 2]
        yield options, as_flags(options)


def outcome(reader, path, options, flags):
    """The counts, if they can be read, and all that is said."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = reader(path, **options)
        except lv.InputError as error:
            return None, str(error)
        said = " ".join(str(each.message) for each in caught)
        twin = COMMANDS[reader].main([str(path), *flags], standalone_mode=False)
    assert twin.to_frame().equals(data.to_frame())
    return data, said


def first_counts(data):
    """The first prey and predator of each site, with None for a missing one."""
    members = data.sites.values() if isinstance(data, lv.Panel) else [data]
    return [None if pd.isna(each[0]) else each[0] for one in members for each in (one.prey, one.predator)]


def case(text, cause, results, start=None, reader=lv.read, **answers):
    """`results` holds `first_counts` after each course, in the order of `courses`."""
    return pytest.param(text, cause, results, start or {}, reader, answers, id=cause)


HEAD = "year,hare,lynx\n"
TWO = "\n1,2,3\n2,4,5"
THREE = "\n1,2,3,4\n2,5,6,7"
ERRORS = {"errors": ("prey_log_sd", "predator_log_sd")}
JARS = "t,jar,dose,hare,lynx\n1,a,x,2,3\n2,a,x,4,5\n1,a,y,6,7\n2,a,y,8,9"
KEEP = {"repeats": "keep"}
CASES = [
    case(HEAD + '1,"1,234",4\n2,987,5', "could be 1.234", [[1234, 4]], decimal="."),
    case(HEAD + "01/02/2024,1,4\n02/01/2024,2,5", "month first", [[2, 5]], date_order="dmy"),
    case("ann\xe9e,hare,lynx".encode("cp1252") + TWO.encode(), "not UTF-8", [[2, 3]], encoding="cp1252"),
    case("day,week,hare,lynx" + THREE, "times could be in any", [[3, 4]], time="week"),
    case("hare,lynx,wolf\n1,2,3\n2,5,6", "No column of times", [[2, 3]], {"prey": "lynx"}, time="hare"),
    case("hare,lynx,t,t\n1,2,3,3\n2,5,6,7", "two columns of times", [[1, 2]], time=3, predator_time=4),
    case("t,hare,vole,lynx" + THREE, "prey could be any", [[3, 4]], prey="vole"),
    case("t,a,b,c" + THREE, "not clear which of", [[4, 2]], prey="c", predator="a"),
    case("t,a,b" + TWO, "by their order", [[3, 2]], prey="b", predator="a"),
    case("t,rotifers,perch" + TWO, "not a name", [[2, 3]], prey="rotifers", predator="perch"),
    case("t,krill\n1,2\n2,3", "which role", [[2, None], [None, 2]], prey="krill", predator="krill"),
    case("t,deer,dholes,wolf share" + THREE, "does not seem", [[2, 3]], predator="dholes"),
    case("t,deer,dholes,wolf hunters" + THREE, "word in its name", [[2, 3]], predator="dholes"),
    case("t,hare,lynx,dholes\n1,7,few,3\n2,4,many,5", "holds text", [[7, 3]], predator="dholes"),
    case("t,hare\n1,2", "No counts of the predator", [[None, 2]], {"only": "predator"}, predator="hare"),
    case(
        "t,deer,wolf share" + TWO,
        "two species are needed",
        [[2, 3], [2, None]],
        prey="deer",
        predator="wolf share",
        only="prey",
    ),
    case(HEAD + "1,2,\n2,3,", "no counts of lynx", [[2, None]]),
    case(
        lv.example("hare_lynx").to_frame().to_csv(index=False, header=["year", "predator", "prey"]),
        "peaks before",
        [[30, 4]],
        prey="predator",
        predator="prey",
    ),
    case("t,species,a,b\n1,hare,2,3\n1,lynx,4,5", "counts could be in any", [[2, 4]]),
    case(
        "t,species,a,b\n1,hare,2,3\n2,hare,4,5",
        "each is a species",
        [[2, None], [2, 3]],
        prey="a",
        predator="b",
    ),
    case(
        "t,species,n_traps,caught\n1,hare,9,3\n1,lynx,8,5",
        "as the counts",
        [[3, 5]],
        long=("species", "caught"),
    ),
    case("t,species,plot\n1,hare,9\n1,lynx,8", "No column of counts", [[9, 8]], long=("species", "plot")),
    case(HEAD + "1,2,3\n2,4,5\n3,few,7", "not a number", [[2, 3]]),
    case(HEAD + "1,2,3\n2,4,5\n,6,7", "no time", [[2, 3]]),
    case(HEAD + "1,2,3\n2,4,5\nyear,lynx,hare\n4,8,9", "second table", [[2, 3]]),
    case(HEAD + "1,2,3\n2,4,5\n1,6,7\n2,8,9", "start again", [[2, 3], [2, 3]]),
    case("t,1,2,3\nhare,2,3,4\nlynx,5,6,7", "along a row", [[2, 5]], {"rows": (2, 3)}, rows=(1, 3)),
    case("t,hare,lynx,trial\n1,7,3,A\n2,4,5,B", "one series", [[4, 5]], where={"trial": "B"}),
    case(HEAD + "1,0,3\n2,4,5", "needs logarithms", [[0, 3], [None, 3], [0.5, 3]]),
    case(HEAD + "1,2,0\n2,4,0", "is a control", [[2, 0]]),
    case(
        "t,replicate,hare,lynx\n1,a,2,<8\n1,b,4,<5",
        "of a batch share",
        [[2, 0], [4, 0], [2, 0, 4, 0]],
        where={"replicate": "b"},
        site="replicate",
    ),
    case("t,hare,lynx,a,b\n1,20,4,2,1", "for each species", [[20, 4], [20, 4]], {"errors": "a"}),
    case(
        "t,hare,lynx,hare_se\n1,20,4,2",
        "needs their columns",
        [[20, 4]],
        {"error_scale": "log"},
        errors=("hare_se", None),
    ),
    case("t,hare,lynx,err\n1,2e6,4,0.1", "may be relative", [[2e6, 4]] * 5, {"errors": ("err", None)}),
    case("log_scale_errors.csv", "Time 4 is repeated", [[3001000, 1569000]], ERRORS | {"error_scale": "log"}),
    case("log_scale_errors.csv", "relative errors", [[3001000, 1569000]] * 2, ERRORS | KEEP),
    case("errors_swapped.csv", "other species", [[30, 14]], {"errors": ("lynx_se", "hare_se")}),
    case("flasks_taken_as_repeats.csv", "differ by 'flask'", [[30, 14], [30, 14, 270, 126]], KEEP),
    case("flasks_taken_as_repeats.csv", "each 'flask'", [[30, 14], [30, 14, 270, 126]]),
    case("two_people_counted.csv", "each 'tech'", [[121, 12], [121, 12, 118, 9], [121, 12]]),
    case("labelled_times.csv", "each 'dose'", [[126, 9], [126, 9, 92, 10, 115, 8]]),
    case(
        JARS.replace("2,a", "2,b"), "sites could be in any", [[2, 3, 6, 7]], reader=lv.read_panel, site="dose"
    ),
    case(JARS, "within a site", [[2, 3, 6, 7], [2, 3]], {"site": "jar"}, lv.read_panel),
    case(JARS, "were pooled", [[2, 3, 6, 7], [2, 3]], {"site": "jar"} | KEEP, lv.read_panel),
    case("t,k,hare,lynx" + THREE, "No column of sites", [[3, 4, 6, 7]], reader=lv.read_panel, site="k"),
]


@pytest.mark.parametrize(("text", "cause", "results", "start", "reader", "answers"), CASES)
def test_every_course_leads_to_the_counts(inputs, saved, text, cause, results, start, reader, answers):
    path = inputs / text if text[-4:] == ".csv" else saved(text)
    _, message = outcome(reader, path, start, as_flags(start))
    assert cause in message
    found = []
    for options, flags in courses(message, answers):
        kept = as_flags({name: value for name, value in start.items() if name not in options})
        data, said = outcome(
            lv.read_panel if "site" in options else reader, path, start | options, kept + flags
        )
        assert not said
        found.append(first_counts(data))
    assert found == results


def test_advice_on_sheets(tmp_path, saved):
    book = openpyxl.Workbook()
    for sheet, hares in ((book.active, 2), (book.create_sheet("later"), 6)):
        for row in [("year", "hare", "lynx"), (1, hares, 3), (2, 4, 5)]:
            sheet.append(row)
    book.save(path := tmp_path / "counts.xlsx")
    (course,) = courses(outcome(lv.read, path, {}, [])[1], {"sheet": "later"})
    assert first_counts(outcome(lv.read, path, *course)[0]) == [6, 3]
    path = saved(HEAD + TWO)
    assert "leave out sheet= (--sheet)" in outcome(lv.read, path, *course)[1]
    assert first_counts(outcome(lv.read, path, {}, [])[0]) == [2, 3]


def test_errors_that_are_moved_to_columns_and_then_named(inputs, saved, capsys):
    _, message = outcome(lv.read, inputs / "plus_or_minus.csv", {}, [])
    assert "'30 \u00b1 3' in row 2 of 'hare' holds a count and its error" in message
    text = (inputs / "plus_or_minus.csv").read_text(encoding="utf-8").replace(" \u00b1 ", ",")
    path = saved(text.replace("hare,lynx", "hare,hare_se,lynx,lynx_se"))
    outcome(lv.read, path, {}, [])
    for advice in (message, capsys.readouterr().err):
        (course,) = courses(advice, {"errors": ("hare_se", "lynx_se")})
        frame = outcome(lv.read, path, *course)[0].to_frame()
        assert frame.iloc[0].tolist() == pytest.approx([1900, 30, 14, 3, 2])


def test_a_limit_that_is_written_as_advised(saved):
    text = HEAD + "1,2,3\n2,4,bdl"
    _, message = outcome(lv.read, saved(text.replace("3", "9")), {}, [])
    written = re.search(r"as in (\S+),", message)[1]
    assert lv.read(saved(text.replace("3", "9").replace("bdl", written))).limits[1, 1] == 8
    ((options, _),) = courses(message, {})
    assert lv.read(saved(text.replace("bdl", "0")), **options).predator.tolist() == [3, 0]


@pytest.mark.parametrize(("times", "prey", "offers"), [([1, 2], [0, 4], 3), ([1, 1], [2, 4], 1)])
def test_advice_of_a_series(times, prey, offers):
    with pytest.raises(lv.InputError) as refusal:
        lv.Series(times, prey, [3, 5])
    found = [lv.Series(times, prey, [3, 5], **options) for options, _ in courses(str(refusal.value), {})]
    assert [series.prey[1] for series in found] == [4] * offers


def test_a_wide_table_that_names_its_species(saved):
    text = "day,Species1,prey,Species2,predator,jar\n1,P,2,D,0,alone\n2,P,4,D,0,alone"
    path = saved(text + "\n1,P,6,D,7,mixed\n2,P,8,D,9,mixed")
    _, message = outcome(lv.read, path, {}, [])
    assert "(lvjax panel --share all)" in message  # which alone can use the control
    chosen, (sites, flags) = courses(message, {})
    assert first_counts(outcome(lv.read, path, *chosen)[0]) == [6, 7]
    panel, _ = outcome(lv.read_panel, path, sites | {"zeros": "keep"}, [*flags, "--zeros", "keep"])
    assert first_counts(panel) == [2, 0, 6, 7]


def test_gauses_wide_table(real_data):
    path = real_data / "communities" / "gause_1934_paramecium_volumes.csv"
    start = {"prey": "Volume_Species1", "predator": "Volume_Species2", "zeros": "keep"}
    table = pd.read_csv(path)
    (chosen, flags), (sites, site_flags) = courses(outcome(lv.read, path, {}, [])[1], {})
    series, _ = outcome(lv.read, path, chosen, flags)
    mixture = table[table["Treatment"] == "Mixture"]
    assert series.predator.tolist() == pytest.approx(mixture["Volume_Species2"].tolist())
    panel, _ = outcome(lv.read_panel, path, start | sites, as_flags(start) + site_flags)
    assert list(panel.sites) == ["Pc", "Mixture", "Pa"]
