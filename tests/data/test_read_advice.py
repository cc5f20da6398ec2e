"""Whoever does what each refusal says, knowing only the message, ends with counts that belong together."""

import ast
import csv
import itertools
import re
import shlex

import click
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvjax as lv
from lvjax.cli.reading import panel_source, series_source

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")

QUOTED = r"'[^']*'|\"[^\"]*\""
SPELLED_OUT = re.compile(
    rf"(where|site|rows)=(\{{.*?\}}|\[.*?\]|\(.*?\)|{QUOTED}) \((--(?:{QUOTED}|[^()])*)\)"
)
SERIES = click.command()(series_source(lambda data: data))
PANEL = click.command()(panel_source(lambda panel: panel))


def advice_in(message):
    """Every course that a message offers, as Python's arguments and the command line's."""
    courses = [
        ({name: ast.literal_eval(value)}, shlex.split(flags))
        for name, value, flags in SPELLED_OUT.findall(message)
    ]
    for value, flag in re.findall(r"zeros=(\S+), --zeros (\S+)\)", message):
        courses.append(({"zeros": ast.literal_eval(value)}, ["--zeros", flag]))
    if choice := re.search(r"(?:any of|which of|Give) (.*?)(\. Choose| is the| with \w+=)", message):
        names = re.findall(r"(\w+)=[ ]", message)
        values = map(ast.literal_eval, re.findall(QUOTED, choice[1]))
        for chosen in itertools.permutations(values, len(names)):
            options = dict(zip(names, chosen, strict=True))
            courses.append((options, [f"--{name.replace('_', '-')}={options[name]}" for name in options]))
    return courses


def follow(path, is_panel, options, flags):
    """All that can be read by following every course, and the next ones after it."""
    try:
        data = (lv.read_panel if is_panel else lv.read)(path, **options)
    except lv.InputError as error:
        message = str(error)
    else:
        twin = (PANEL if is_panel else SERIES).main([str(path), *flags], standalone_mode=False)
        assert twin.to_frame().equals(data.to_frame())
        return list(data.sites.values()) if is_panel else [data]
    courses = advice_in(message)
    assert courses, f"{flags} leads to a dead end: {message}"
    found = []
    for more, more_flags in courses:
        assert options | more != options, f"{flags} did not help: {message}"
        found += follow(path, is_panel or "site" in more, options | more, flags + more_flags)
    return found


FACTORS = {
    "treatment": ["low", "high"],
    "jar (no.)": ["St John's", "a=b $HOME"],
    "dose": ["0.5", "2"],
    "": ["north", "south"],
}


@st.composite
def tables(draw):
    """Rows with several troubles at once. A count of hares is 1000 x experiment + 10 x visit + 1."""
    factors = draw(st.lists(st.sampled_from(list(FACTORS)), max_size=2, unique=True))
    troubles = draw(
        st.sets(st.sampled_from(["zero", "dates", "decimal", "clock", "vole", "tail"]), max_size=2)
    )
    is_long = draw(st.booleans())
    experiments = list(itertools.product(*map(FACTORS.get, factors)))
    visits = list(itertools.product(range(len(experiments)), range(1, 5)))
    if not factors and draw(st.booleans()):  # a second experiment, with nothing to name it
        experiments, visits = [(), ()], visits + [(1, visit) for _, visit in visits]
    elif draw(st.booleans()):
        visits.sort(key=lambda pair: pair[1])
    clocks = ["day", "week"] if "clock" in troubles else ["day"]
    species = ["hare", "lynx"] + ["vole " + "counted by the northern and the southern teams " * 2] * (
        "vole" in troubles
    )
    species[0] = "hare seen" if "vole" in troubles else "hare"
    rows = [[*clocks, *factors, *(["species", "count"] if is_long else species)]]
    for experiment, visit in visits:
        time = f"0{visit}/02/2024" if "dates" in troubles else visit
        counts = [1000 * (experiment + 1) + 10 * visit + place for place in (1, 2, 3)][: len(species)]
        counts = [f"{count:,}" if "decimal" in troubles else count for count in counts]
        counts[1] = 0 if "zero" in troubles and visit == 2 else counts[1]
        start = [*[time] * len(clocks), *experiments[experiment]]
        rows += (
            [[*start, *pair] for pair in zip(species, counts, strict=True)] if is_long else [start + counts]
        )
    if "tail" in troubles:
        rows.append([""] * len(clocks) + rows[-1][len(clocks) :])
    return rows


@settings(max_examples=25)
@given(rows=tables())
def test_all_advice_leads_to_one_whole_experiment(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "advice.csv"
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=";" if "dose" not in rows[0] else "\t").writerows(rows)
    for series in follow(path, False, {}, []):
        prey = np.round(series.prey * (1000 if series.prey[0] < 100 else 1))
        assert len(set(prey // 1000)) == 1
        assert (prey % 1000 // 10).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("is_panel", [False, True])
def test_interleaved_experiments(inputs, is_panel):
    path = inputs / "treatment_by_flask.csv"
    with pytest.raises(lv.InputError, match="--site 'treatment' --site 'flask'") as refusal:
        (lv.read_panel if is_panel else lv.read)(path)
    assert "--rows" not in str(refusal.value)
    assert is_panel or "--where 'treatment=low' --where 'flask=a'" in str(refusal.value)
    assert {series.prey[0] for series in follow(path, is_panel, {}, [])} == {54, 150, 151, 163}


def test_one_repeated_day_blames_no_column(inputs):
    with pytest.raises(lv.InputError) as refusal:
        lv.read(inputs / "one_repeated_day_blames_count_column.csv", prey="algae", predator="rotifers")
    assert str(refusal.value).startswith(
        "Time 14 is repeated, in rows 6 and 7. Keep one row for each time. If"
    )


@pytest.mark.parametrize(
    "rows",
    [
        "1,2,3\n1,4,5\n2,6,7\n2,8,9",
        "1,2,3\n,4,5\n3,6,7",
        "1,2,3\n2,few,5\n3,6,7",
        "1,2,3\n2,4,5\n3,6,7\n2,8,9\n4,1,1",
    ],
)
def test_rows_are_not_advised_where_no_range_helps(saved, rows):
    with pytest.raises(lv.InputError) as refusal:
        lv.read(saved("year,hare,lynx\n" + rows))
    assert "--" not in str(refusal.value).replace("--repeats", "")


@pytest.mark.parametrize("rest", ["year,lynx,hare\n4,8,9\n5,10,11", "4,few,9", "1,8,9\n2,10,11"])
def test_the_advised_rows_are_the_first_table(saved, rest):
    (series,) = follow(saved("Pelts\nyear,hare,lynx\n1,2,3\n2,4,5\n3,6,7\n\n" + rest), False, {}, [])
    assert series.prey.tolist() == [2, 4, 6]
