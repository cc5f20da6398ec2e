import json
import os
import subprocess
import sys

import pytest
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.main import cli
from lvjax.cli.models import MODEL_NAMES
from lvjax.dynamics.catalogue import MODELS

KNOWN = "growth=.55,attack=.028,gain=.024,death=.8,prey0=33,predator0=6,sigma=.25,phi=.5"


def run(*arguments):
    return CliRunner().invoke(cli, [str(argument) for argument in arguments], catch_exceptions=False)


def run_json(*arguments):
    result = run(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def test_fit_passes_its_options_on():
    printed = run_json("fit", "hare_lynx", "--fix", "death=0.8", "--independent")
    expected = lv.fit(lv.example("hare_lynx"), fixed={"death": 0.8}, independent=True)
    assert printed["llf"] == expected.llf
    assert printed["params"] == expected.params.to_dict()


def test_a_simulated_file_fits_back(tmp_path):
    file = tmp_path / "counts.csv"
    assert (
        run("simulate", "--set", "death=0.6,sigma=0.01", "--times", "1900:1930:0.5", "--out", file).exit_code
        == 0
    )
    assert run_json("fit", file)["params"]["death"] == pytest.approx(0.6, rel=0.02)
    kept = file.read_text()
    assert run("simulate", "--out", file).exit_code == 2
    assert file.read_text() == kept


@pytest.mark.parametrize(
    ("arguments", "work"),
    [
        (
            ["--efficiency", 0.5, "--alternative", "greater"],
            lambda d: lv.efficiency_test(d, 0.5, alternative="greater", replicates=99),
        ),
        (
            ["--mean-ratio", 0.5, "--method", "wald"],
            lambda d: lv.efficiency_test(d, 0.5, of="mean_ratio", method="wald"),
        ),
        (["--value", "death=0.6"], lambda d: lv.likelihood_ratio_test(d, {"death": 0.6}, replicates=99)),
        (
            ["--change-at", 1910, "--rate", "death"],
            lambda d: lv.rate_change_test(d, 1910, rates="death", replicates=99),
        ),
        (["--efficiency", 0.5, "--known", KNOWN], lambda d: lv.efficiency_test(d, 0.5, known=known(0.8))),
        (["--known", KNOWN, "--against", "death=.78"], lambda d: lv.change_test(d, known(0.8), known(0.78))),
    ],
)
def test_every_test_is_reachable(arguments, work):
    printed = run_json("test", "hare_lynx", "--replicates", 99, *arguments)
    expected = work(lv.example("hare_lynx"))
    assert (printed["statistic"], printed["pvalue"]) == (expected.statistic, expected.pvalue)


def known(death):
    model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=death)
    return lv.Process(model, (33, 6), lv.OUNoise(0.25, 0.5), origin=1900)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "no-such-file.csv"], "no-such-file.csv"),
        (["fit", "hare_lynx", "--fix", "death"], "NAME=NUMBER"),
        (["fit", "hare_lynx", "--fix", "death=-1"], "must be positive"),
        (["fit", "hare_lynx", "--pace", "amplitude=2,period=10"], "must stay positive"),
        (["simulate", "--model", "holling"], "also needs"),
        (["simulate", "--times", "5:1"], "must run forwards"),
        (["simulate", "--set", "sigam=1"], "Did you mean 'sigma'"),
        (["test", "hare_lynx"], "exactly one"),
        (["test", "hare_lynx", "--efficiency", "-1"], "must be positive"),
        (["test", "hare_lynx", "--change-at", "1950"], "outside the data"),
        (["test", "hare_lynx", "--value", "phi=0", "--alternative", "less"], "does not go"),
        (["compare", "hare_lynx", "--model", "holling"], "at least two"),
    ],
)
def test_a_mistake_gets_a_message_and_status_2(arguments, message):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_the_command_line_knows_every_model():
    assert tuple(MODELS) == MODEL_NAMES


def python(code, **environment):
    clean = {name: value for name, value in os.environ.items() if not name.startswith(("JAX", "EQX"))}
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, env=clean | environment
    ).stdout


def test_help_imports_no_numerical_library(tmp_path):
    code = """
import sys
from lvjax.cli.main import main
sys.argv = ["lvjax", "--help"]
try:
    main()
finally:
    print("loaded:", {"jax", "numpy", "pandas"} & set(sys.modules))
"""
    printed = python(code, XDG_CACHE_HOME=str(tmp_path))
    assert "analyze" in printed
    assert "loaded: set()" in printed


def test_importing_changes_no_setting():
    code = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import lvjax
for name in lvjax.__all__:
    getattr(lvjax, name)
print(before == (dict(os.environ), {name: jax.config.values[name] for name in before[1]}))
"""
    assert python(code) == "True\n"


def short_panel(folder, times):
    model = lv.LotkaVolterra(growth=0.55, attack=0.028, gain=0.024, death=0.8)
    sites = {
        site: lv.Process(model, state, lv.OUNoise(sigma=0.15)).simulate(range(times), seed=seed)
        for seed, (site, state) in enumerate({"north": (33, 6), "south": (60, 20)}.items())
    }
    lv.Panel(sites).to_frame().to_csv(folder / "short.csv", index=False)
    return folder / "short.csv"


def test_a_panel_too_short_for_regressions_is_sent_to_a_joint_test(tmp_path):
    file = short_panel(tmp_path, times=10)
    advice = run("panel", file).stderr.partition("needs fewer counts: add ")[2].strip(".\n")
    assert run_json("panel", file, *advice.split(), "--replicates", 19)["pvalue"] > 0.05


@pytest.mark.parametrize(("times", "flags"), [(5, []), (10, ["--only", "prey"]), (10, ["--groups", 2])])
def test_a_joint_test_is_not_advised_where_it_would_be_refused(tmp_path, times, flags):
    arguments = "panel", short_panel(tmp_path, times), *flags
    refusal = run(*arguments).stderr
    assert "too short" in refusal
    assert "--joint" not in refusal
    assert run(*arguments, "--joint", "lotka-volterra").exit_code == 2
