"""Counts as they are taken: zeros, detection limits, known errors, repeats and a single species."""

import pickle
import warnings

import click
import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import lvjax as lv
from lvjax.cli.reading import series_source
from lvjax.data.series import with_counts

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
HEAD = "year,hare,lynx\n"
BATCH = "replicate,year,hare,lynx\n"
ERRORS = "# pelts\nyear,hare,lynx,a,b\n1,20,4,2,1\n"
BOTH = {"errors": ("a", "b")}


@pytest.mark.parametrize(
    ("name", "options"),
    [("detection_limit", {}), ("three_counts_per_time", {"repeats": "keep"}), ("predator_only", {})],
)
def test_the_sample_files_agree_with_pandas(inputs, name, options):
    path = inputs / f"{name}.csv"
    table, series = pd.read_csv(path, dtype=str), lv.read(path, **options)
    table = table.iloc[np.argsort(table.iloc[:, 0].astype(float).to_numpy(), kind="stable")]
    cells = table.iloc[:, -1]
    assert_array_equal(series.times, table.iloc[:, 0].astype(float))
    assert_array_equal(series.prey, table["prey"].astype(float) if "prey" in table else NAN)
    assert_array_equal(series.predator, cells.replace("<8", "0").astype(float))
    if name == "detection_limit":
        assert_array_equal(series.limits, np.where(table[["prey", "predator"]] == "<8", 8, NAN))


@pytest.mark.parametrize("zeros", ["refuse", "keep", "missing", 0.1])
@pytest.mark.parametrize(
    "text",
    [
        HEAD + "1,20,<8\n2,30,<=0.5\n3,40,9",
        "year;hare;stoats seen\n1;20;< 8\n2;30;\u22640,5\n3;40;9",
        "year hare lynx\n1 20 < 8\n2 30 < .5\n3 40 9",
        "1,20,<8\n2,30,<5e-1\n3,40,9",
        "year,1,2,3\nhare,20,30,40\nlynx,<8,<0.5,9",
        "t,species,n\n1,lynx,<8\n2,lynx,<0.5\n3,lynx,9\n1,hare,20\n2,hare,30\n3,hare,40",
    ],
)
def test_censored_cells(saved, text, zeros):
    series = lv.read(saved(text), zeros=zeros)
    assert (series.prey.tolist(), series.predator.tolist()) == ([20, 30, 40], [0, 0, 9])
    assert_array_equal(series.limits, [[NAN, 8], [NAN, 0.5], [NAN, NAN]])


def test_censored_cells_in_a_workbook_beside_zeros_and_missing_marks(tmp_path):
    book = openpyxl.Workbook()
    for row in [("year", "hare", "lynx"), (1, 2, "<8"), (2, 3, 0), (3, 4, "n.d."), (4, 5, "<NA>")]:
        book.active.append(row)
    book.save(path := tmp_path / "counts.xlsx")
    assert_array_equal(lv.read(path, zeros=0.5).predator, [0, 0.5, NAN, NAN])
    assert_array_equal(lv.read(path, zeros="keep").limits[:, 1], [8, NAN, NAN, NAN])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HEAD + "1,2,3\n2,4,<LOD", {}, "'<LOD' in row 3 of 'lynx'.*<8.*--detection-limit"),
        (HEAD + "1,2,bdl\n2,4,bdl", {}, "'bdl' in row 2.*--detection-limit"),
        ("day,algae,krill\n1,2,bdl\n2,4,bdl\n3,5,9", {}, "'bdl' in row 2 of 'krill'"),
        (HEAD + "1,2,3\n2,>100,5", {}, "'>100' in row 3.*lower bound"),
        (HEAD + "1,2,3\n2,4,<0", {}, "positive.*'<0' in row 3"),
        (HEAD + "1,2,3\n2,4,<-99", {}, "positive.*'<-99' in row 3"),
        (HEAD + "<1,2,3\n2,4,5", {}, "'<1' in row 2 of 'year' is not a number"),
        ("year;hare;lynx\n1;2;<1,500\n2;4;5", {}, "'<1,500' in row 2.*--decimal"),
        (HEAD + "1,2,<8\n2,4,0", {}, "zero in row 3"),
        (BATCH + "0,1,2,<8\n1,1,4,<5", {}, "limit of lynx.*rows 2 and 3"),
        (BATCH + "0,1,2,5\n1,1,4,<8", {}, "limit of lynx.*rows 2 and 3"),
        (BATCH + "0,1,2,0\n1,1,4,<8", {"zeros": "keep"}, "limit of lynx.*rows 2 and 3"),
        ("replicate,t,lynx,se\n0,1,2,1\n1,1,4,1", {"errors": "se"}, "error of lynx.*rows 2 and 3"),
        (ERRORS + "0,30,5,3,-1", BOTH, "lynx is negative or infinite in row 4"),
        (ERRORS + "0,30,5,,1", BOTH, "hare is missing in row 4"),
        (ERRORS + "0,30,5,3,<1", BOTH, "'<1' in row 4 of 'b' is not a number"),
        (ERRORS, {"errors": "a"}, "for each species"),
        (ERRORS, {"errors": ("a", "b", "a")}, "errors must be"),
        (ERRORS, {"errors": ("year", None), "time": "year"}, "two roles"),
        (ERRORS, {"errors": ("hare", None), "prey": "hare"}, "two roles"),
        ("t,lynx,se\n1,2,1", {"errors": ("se", None)}, "errors for the prey, but no counts"),
        ("t,rep,hare,lynx\n1,1,2,3\n2,1,4,5\n1,2,6,7\n2,2,8,9", {}, "--where.*--repeats keep"),
        (HEAD + "1,2,3\n1,4,5\n2,6,7\n2,8,9", {}, "--repeats keep"),
        (HEAD + "1,2,3", {"repeats": "mean"}, "repeats"),
        (HEAD + "1,2,\n2,3,", {}, "no counts of lynx.*--only prey"),
        ("t,algae,krill\n1,2,few\n2,4,few\n3,5,9", {}, "two species.*--only"),
        ("krill,lynx\n5,2\n3,7\n9,1\n2,8", {}, "two species"),
        ("t,x,y\n1,2,3", {"only": "prey"}, "which of 'x', 'y' is the prey"),
        ("t,hare\n1,2", {"only": "predator"}, "No counts of the predator"),
    ],
)
def test_refusals(saved, text, options, message):
    with pytest.raises(lv.InputError, match=message):
        lv.read(saved(text), **options)


def test_errors_are_read_only_when_named(saved):
    path = saved(ERRORS + "0,30,<5,6,")
    assert lv.read(path).relative_errors is None
    assert_array_equal(lv.read(path, **BOTH).relative_errors, [[0.2, NAN], [0.1, 0.25]])
    assert_array_equal(lv.read(path, errors=(None, 5)).relative_errors, [[NAN, NAN], [NAN, 0.25]])
    long = saved("t,species,a,b\n1,lynx,4,1\n1,hare,20,2")
    assert_array_equal(lv.read(long, errors="b").relative_errors, [[0.1, 0.25]])


@pytest.mark.parametrize(
    "text",
    [
        "replicate,t,hare,lynx\na,2,7,\na,1,5,2\nb,1,6,\nb,2,,3\nc,2,,4",
        "t,species,n\n2,lynx,NA\n2,lynx,3\n1,hare,5\n2,hare,7\n1,lynx,2\n1,hare,6\n2,lynx,4",
        "prey_time,hare,predator_time,lynx\n1,5,2,\n2,7,2,3\n1,6,1,2\n,,2,4",
    ],
)
def test_repeats_pair_the_counts_in_order(saved, text):
    series = lv.read(saved(text), repeats="keep")
    assert_array_equal(series.to_frame(), [[1, 5, 2], [1, 6, NAN], [2, 7, NAN], [2, NAN, 3], [2, NAN, 4]])


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ("t,hare\n1,3\n2,5", {}, ("hare", "predator")),
        ("t,lynx,lynx_se,notes\n1,3,1,wet\n2,5,1,", {}, ("prey", "lynx")),
        ("t,1,2,3\nlynx,3,5,NA", {}, ("prey", "lynx")),
        ("t,species,n\n1,lynx,3\n2,lynx,5", {}, ("prey", "lynx")),
        ("t,krill\n1,3\n2,5", {"predator": "krill"}, ("prey", "krill")),
        ("t,krill\n1,3\n2,5", {"only": "prey"}, ("krill", "predator")),
        ("t,lynx\n1,3\n2,5", {"prey": "lynx"}, ("lynx", "predator")),
        ("t,hare,lynx\n1,few,3\n2,many,5", {"only": "predator"}, ("prey", "lynx")),
        ("t,hare,vole,lynx\n1,0,1,3\n2,1,1,5", {"only": "predator"}, ("prey", "lynx")),
        ("t,x,u,y\n7,9,1,3\n8,9,2,5", {"only": "predator", "predator": 4, "predator_time": 3}, ("prey", "y")),
    ],
)
def test_one_species(saved, text, options, names):
    series = lv.read(saved(text), **options)
    assert series.names[1:] == names
    counted, hidden = (series.predator, series.prey) if names[0] == "prey" else (series.prey, series.predator)
    assert (series.times[:2].tolist(), counted[:2].tolist()) == ([1, 2], [3, 5])
    assert np.isnan(hidden).all()


def test_controls_in_a_panel(saved):
    rows = "".join(
        f"{jar},{rep},{day},{20 + day + rep},{lynx}\n"
        for jar, lynx in (("both", 2), ("zero", 0), ("empty", ""))
        for rep in (1, 2)
        for day in range(5)
    )
    panel = lv.read_panel(saved("jar,rep,day,hare,lynx\n" + rows), zeros="keep", repeats="keep")
    assert_array_equal([site.predator for site in panel.sites.values()], [[2] * 10, [0] * 10, [NAN] * 10])


def unusual_series(seed, repeats=2):
    random = np.random.default_rng(seed)
    times = np.sort(random.permutation(np.arange(8).repeat(repeats))[:8])
    limits = random.choice([NAN, 8, 1.234, 1e-7, 1 / 3], (2, 8))
    counts = random.choice([0, 0, NAN, 1, 1, 1], (2, 8)) * random.uniform(9, 2000, (2, 8))
    counts[:, 0] = 10
    errors = counts * random.uniform(0, 0.3, (2, 8))
    limits[counts != 0] = NAN
    return lv.Series(times, *counts, zeros="keep", repeats="keep", limits=[*limits], errors=[*errors])


def assert_same(read, written):
    for name in ("times", "prey", "predator", "limits"):
        assert_array_equal(getattr(read, name), getattr(written, name))
    assert_allclose(read.relative_errors, written.relative_errors, rtol=1e-14)


@pytest.mark.parametrize("seed", range(5))
def test_tables_round_trip(saved, seed):
    warnings.filterwarnings("ignore", "The predator.*peaks before")  # copies of one series overstate chance
    options = {"zeros": "keep", "errors": ("prey_se", "predator_se")}
    series, single = unusual_series(seed), unusual_series(seed + 100, repeats=1)
    for source in (series.to_frame(), saved(series.to_frame().to_csv(index=False))):
        assert_same(lv.read(source, repeats="keep", **options), series)
    batch = with_counts(single, np.outer([1, 3], single.prey), np.outer([2, 1], single.predator))
    assert_same(lv.read(batch.to_frame(), **options), batch)
    panel = pickle.loads(pickle.dumps(lv.Panel({"a": series, "b": single})))
    sites = lv.read_panel(panel.to_frame(), repeats="keep", **options).sites
    assert_same(sites["a"], series)
    assert_same(sites["b"], single)


def test_repr_tells_what_is_unusual():
    more = {"zeros": "keep", "repeats": "keep", "limits": (None, 8), "errors": (1, None)}
    series = lv.Series([1, 1, 2], [0, 5, 6], [0, 0, 9], **more)
    remarks = "1 zero, 2 censored counts, 1 repeated time, known errors)"
    assert repr(series).endswith(f"0 missing, {remarks}")
    assert repr(lv.Panel({"a": series})).endswith(remarks)


def test_swapped_species_warn_despite_zeros_and_repeats():
    times = np.arange(40).repeat(2)
    prey, predator = np.random.default_rng(0).poisson(
        np.exp(1 + 2 * np.cos([0.6 * times, 0.6 * times - 1.5]))
    )
    table = pd.DataFrame({"t": times, "hare": prey, "lynx": predator})
    assert (lv.read(table, zeros="keep", repeats="keep").prey == 0).sum() > 5
    with pytest.warns(lv.LvjaxWarning, match="peaks before"):
        lv.read(table, zeros="keep", repeats="keep", prey="lynx")


@click.command()
@series_source
@click.option("--observation")
@click.option("--detection-limit")
def show(data, observation, detection_limit):
    click.echo(repr(data))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--zeros keep", "To use the standard errors in 'lynx_se'"),
        ("--observation poisson", "1 zero"),
        ("--detection-limit 1", "1 zero"),
        ("--observation poisson --zeros missing", "1 missing"),
        ("--observation poisson --zeros refuse", "hare is zero in row 2"),
        ("", "hare is zero in row 2"),
        ("--zeros 1 --errors ,lynx_se", "known errors"),
        ("--only predator --errors 4", "predator = 'lynx', errors = 'lynx_se', no prey.\n"),
    ],
)
def test_command_line(saved, options, expected):
    path = saved("year,hare,lynx,lynx_se\n1,0,4,1\n1,3,5,1")
    result = CliRunner().invoke(show, [str(path), "--repeats", "keep", *options.split()])
    assert expected in f"{result.output} {result.exception}"
