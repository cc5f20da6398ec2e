"""Prey and predator are never swapped in silence."""

import json
import subprocess
import sys

import click
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.reading import panel_source, series_source
from lvjax.reading.direction import prey_lead

pytestmark = pytest.mark.filterwarnings("error")


def test_options_outrank_words(saved):
    series = lv.read(saved("year,hare,lynx\n1,2,3\n2,4,5"), prey="lynx")
    assert series.names == ("year", "lynx", "hare")
    assert series.prey.tolist() == [3, 5]


@pytest.mark.parametrize("header", ["t,x,y", "t,mink,wolf", "t,<b>=1+1$</b>,z"])
def test_order_alone_warns(saved, header):
    with pytest.warns(lv.LvjaxWarning, match="by their order"):
        assert lv.read(saved(header + "\n1,7,3\n2,4,5")).names == tuple(header.split(","))


def test_one_known_name_against_the_order_warns(saved):
    with pytest.warns(lv.LvjaxWarning, match="'perch'.*taken as the prey"):
        lv.read(saved("t,rotifers,perch\n1,7,3\n2,4,5"))


def test_a_share_is_not_the_predator(inputs):
    with pytest.warns(lv.LvjaxWarning, match="'share_of_boar_wolf_killed' does not seem.*--predator"):
        assert lv.read(inputs / "rate_column_taken_as_predator.csv").names[2] == "boar_count"


MEASURES = ["wolf share", "wolf_effort", "WolfErr", "wolf %", "wolves (kill rate)", "predator (SE)"]
UNLISTED = ["wolf hunters", "wolf_trapnights", "wolf sample size", "wolf pack size", "predator_control"]


@pytest.mark.parametrize("header", MEASURES + UNLISTED)
def test_a_word_in_a_header_is_not_enough(saved, header):
    with pytest.warns(lv.LvjaxWarning, match="--predator"):
        lv.read(saved(f"year,deer,dholes,{header}\n1,7,3,1\n2,4,5,2"))
    path = saved(f"year,{header},deer,wolves\n1,1,7,3\n2,2,4,5")
    assert lv.read(path).predator.tolist() == [3, 5]
    assert lv.read(path, predator=header).predator.tolist() == [1, 2]


@pytest.mark.parametrize("header", MEASURES)
def test_a_lone_measure_does_not_pass_in_silence(saved, header):
    with pytest.raises((lv.InputError, lv.LvjaxWarning), match=r"other than counts|may hold a rate"):
        lv.read(saved(f"year,deer,{header}\n1,7,3\n2,4,5"))


def test_measures_in_long_form(saved):
    rows = "\n1,hare,9,3\n1,lynx,8,5"
    assert lv.read(saved("t,species,count_se,seen" + rows)).prey.tolist() == [3]
    assert lv.read(saved("t,species,lynx_effort,seen" + rows)).prey.tolist() == [3]
    with pytest.warns(lv.LvjaxWarning, match="'n_traps'.*there is also 'caught'.*--long"):
        lv.read(saved("t,species,n_traps,caught" + rows))


def test_text_is_not_offered_as_counts(inputs, saved):
    series = lv.read(inputs / "text_column_offered_as_counts.csv")
    assert series.names == ("day", "Individuals_Prey", "Individuals_Predator")
    assert (series.prey[0], series.predator[0]) == (41, 5)
    with pytest.raises(lv.InputError, match=r"'lynx' holds text.*'dholes'.*--predator"):
        lv.read(saved("year,hare,lynx,dholes\n1,7,few,3\n2,4,many,5"))


def test_likely_mistakes_warn(saved):
    with pytest.warns(lv.LvjaxWarning, match="logarithms"):
        lv.read(saved("t,log_hare,lynx\n1,7,3\n2,4,5"))
    with pytest.warns(lv.LvjaxWarning, match="read as one series"):
        lv.read(saved("t,hare,lynx,experiment\n1,7,3,A\n2,4,5,B"))
    with pytest.warns(lv.LvjaxWarning, match="'hare old' were left out"):
        lv.read(saved("t,species,n\n1,hare,3\n1,lynx,5\n2,hare old,4"))


def test_swapped_species_warn():
    with pytest.warns(lv.LvjaxWarning, match="predator, 'hare', peaks before"):
        lv.read("hare_lynx", prey="lynx", predator="hare")


@pytest.mark.parametrize("size", [60, 2000])
def test_direction_with_uneven_times_and_gaps(size):
    random = np.random.default_rng(0)
    times = np.sort(random.uniform(0, 30, size))
    logs = np.array([np.cos(times), np.sin(times)]) + random.normal(0, 0.25, (2, size))
    prey, predator = np.where(random.random((2, size)) < 0.2, np.nan, np.exp(logs))
    lv.read(pd.DataFrame({"time": times, "prey": prey, "predator": predator}))
    with pytest.warns(lv.LvjaxWarning, match="peaks before"):
        lv.read(pd.DataFrame({"time": times, "prey": predator, "predator": prey}))


def test_noise_rarely_passes_for_a_direction():
    noise = np.random.default_rng(0).lognormal(size=(300, 2, 30))
    assert sum(prey_lead([lv.Series(range(30), *counts)]) < -3 for counts in noise) <= 3


@click.command()
@series_source
@click.option("--own", default=1)
def show(data, own):
    click.echo(json.dumps([data.prey.tolist(), own]))


@click.command()
@panel_source
def show_sites(panel):
    click.echo(json.dumps(list(panel.sites)))


def test_command_line_says_which_column_is_which(saved):
    path = saved("Year;Lynx;Hare;jar\n1;2;1,500;A\n2;3;0;A\n3;3;7;A\n1;4;5;B")
    options = "--where jar=A --decimal , --zeros 0.5 --rows :3 --own 2"
    result = CliRunner().invoke(show, [str(path), *options.split()])
    assert json.loads(result.stdout) == [[1.5, 0.5], 2]
    assert result.stderr == "Read time = 'Year', prey = 'Hare', predator = 'Lynx'.\n"


def test_command_line_panel(saved):
    path = saved("t,jar,vole\n1,7,2\n1,8,3\n1,9,4")
    result = CliRunner().invoke(show_sites, f"'{path}' --site jar --where jar=7 --where jar=9")
    assert json.loads(result.stdout) == ["7", "9"]
    assert result.stderr == "Read site = 'jar', time = 't', species = 'vole'.\n"


def test_command_line_site_of_two_columns(inputs):
    result = CliRunner().invoke(
        show_sites, [str(inputs / "treatment_by_flask.csv"), "--site", "flask", "--site", "treatment"]
    )
    assert json.loads(result.stdout) == ["a / low", "b / low", "a / high", "b / high"]
    assert result.stderr.startswith("Read site = 'flask' and 'treatment', time")


def test_the_options_import_nothing_heavy():
    code = "import sys, lvjax.cli.reading; sys.exit(bool({'jax', 'numpy', 'pandas'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
