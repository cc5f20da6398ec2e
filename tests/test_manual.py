"""Runs the manual's examples and the docstrings'.

Each page runs from top to bottom in a new folder that holds a copy of docs/examples. Its `python` blocks
share their variables. Of shell blocks, only the lines that start with `lvjax` run. A comment on the line
before a block changes this:

    <!-- not run: needs a cluster -->    skips the block
    <!-- file: power.toml -->            saves the block as that file
    <!-- warns: no cycle -->             the block must warn with these words

Any other warning fails the page, whether it comes from Python or from a command.
"""

import ast
import doctest
import importlib
import pathlib
import re
import shlex
import shutil
import warnings

import jax
import matplotlib
import numpy as np
import pytest
from click.testing import CliRunner

import lvjax as lv
from lvjax.cli.main import cli

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "lvjax").rglob("*.py"))
SHELLS = ("", "sh", "bash", "shell", "console")
BLOCK = re.compile(
    r"(?:^<!-- (?P<mark>not run|file|warns): (?P<detail>[^\n]+) -->\n+)?"
    r"^```(?P<language>\w*)\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)

pytestmark = pytest.mark.filterwarnings("error::lvjax.LvjaxWarning")


@pytest.fixture(autouse=True)
def new_folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    x64 = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", x64)
    importlib.import_module("matplotlib.pyplot").close("all")


def run_page(text, name="page"):
    variables = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block["mark"] == "file":
            pathlib.Path(block["detail"]).write_text(block["code"], encoding="utf-8")
        elif block["mark"] != "not run":
            line = text.count("\n", 0, block.start("code"))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                warnings.filterwarnings("ignore", category=DeprecationWarning)  # of one library to another
                warnings.filterwarnings("ignore", category=ResourceWarning)  # whenever garbage is collected
                messages = run_block(block, line, name, variables)
            messages += [str(warning.message) for warning in caught]
            expected = block["detail"].split("; ") if block["mark"] == "warns" else []
            unexpected = [message for message in messages if not any(words in message for words in expected)]
            assert not unexpected, f"{name}, line {line}"
            assert all(any(words in message for message in messages) for words in expected), (
                f"{name}, line {line}"
            )
    return variables


def run_block(block, line, name, variables):
    """Returns the warnings that commands printed."""
    if block["language"] == "python":
        # The padding makes a traceback give the line of the page.
        exec(compile("\n" * line + block["code"], name, "exec"), variables)
    elif block["language"] in SHELLS:
        commands = re.findall(r"^(?:\$ )?lvjax (.*)", block["code"].replace("\\\n", " "), re.MULTILINE)
        return [message for words in commands for message in run_command(shlex.split(words, comments=True))]
    return []


def run_command(words):
    arguments, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
    result = CliRunner().invoke(cli, arguments, catch_exceptions=False)
    assert result.exit_code == 0, f"lvjax {shlex.join(words)}\n{result.stderr}"
    if target:
        pathlib.Path(target).write_text(result.stdout, encoding="utf-8")
    return re.findall(r"^Warning: (.*)", result.stderr, re.MULTILINE)


def check_jax_page(page):
    """What the page computes with `lvjax.functional`, the analyses give too."""
    truth, data = page["truth"](page["efficiencies"][1]), page["data"]
    batch = jax.vmap(lambda key: lv.functional.simulate(truth, page["times"], key))(page["keys"])
    with lv.computing(path="solved"):
        test = lv.likelihood_ratio_test(batch, {"efficiency": 0.8}, method="likelihood-ratio", start=truth)
    assert page["converged"].all()
    np.testing.assert_allclose(page["statistic"][1], test.statistic, atol=2e-3)

    moved = np.exp(page["logs"] + 0.01 * page["influence"])
    fits = (
        lv.fit(one, start=page["start"], fixed={"rho": 0}) for one in (data, lv.Series(data.times, *moved))
    )
    change = np.diff([np.log(fit.params["death"]) for fit in fits])
    assert change == pytest.approx(0.01 * float(np.sum(page["influence"] ** 2)), rel=0.01)
    # The mean and standard deviation of the death rate in posteriordb's reference posterior.
    assert float(page["draws"][:, 3].mean()) == pytest.approx(0.800, abs=0.025)
    assert float(page["draws"][:, 3].std()) == pytest.approx(0.089, abs=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page, request):
    if page.name == "jax.md":
        request.getfixturevalue("unoptimised")
    text = page.read_text(encoding="utf-8")
    assert not re.search(
        r"^\s+(```|lvjax [a-z-])", BLOCK.sub("x", text).replace("\nlvjax", "\nx"), re.MULTILINE
    ), "An indented example would not run. Put it in a fence at the margin."
    variables = run_page(text, str(page))
    if page.name == "jax.md":
        check_jax_page(variables)


@pytest.mark.parametrize(
    ("block", "error"),
    [("```python\n1 / 0\n```\n", ZeroDivisionError), ("```\nlvjax fit \\\n  no.csv\n```\n", AssertionError)],
)
def test_a_broken_example_fails_unless_it_is_marked(block, error):
    with pytest.raises(error):
        run_page(block)
    run_page(f"<!-- not run: broken -->\n{block}")


@pytest.mark.parametrize(
    "block",
    ["```python\nimport warnings\nwarnings.warn('row 3 is odd')\n```\n", "```\nlvjax fit short.csv\n```\n"],
)
def test_a_warning_fails_unless_it_is_announced(block):
    lv.example("hare_lynx").to_frame()[:8].to_csv("short.csv", index=False)
    with pytest.raises(AssertionError, match="line 1"):
        run_page(block)


def test_an_announced_warning_must_come():
    run_page("<!-- warns: odd -->\n```python\nimport warnings\nwarnings.warn('row 3 is odd')\n```\n")
    with pytest.raises(AssertionError):
        run_page("<!-- warns: odd -->\n```python\npass\n```\n")


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in SOURCES
        if b">>> " in path.read_bytes()
    ],
)
def test_a_modules_docstring_examples_hold(module, request):
    if module.startswith("lvjax.functional"):
        request.getfixturevalue("unoptimised")
    failed, attempted = doctest.testmod(
        importlib.import_module(module), optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert attempted
    assert not failed


def test_the_faq_quotes_real_messages():
    nodes = (node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes())))
    messages = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    faq = (ROOT / "docs" / "faq.md").read_text(encoding="utf-8")
    quoted = re.findall(r"^\| `([^`]+)` \|", faq, re.MULTILINE)
    assert quoted
    assert [words for words in quoted if words not in messages] == []
