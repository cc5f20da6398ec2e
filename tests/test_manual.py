"""Runs the manual's examples and the docstrings'.

Each page runs from top to bottom in a new folder that holds a copy of docs/examples. Its `python` blocks
share their variables. Of shell blocks, only the lines that start with `lvjax` run. A comment on the line
before a block changes this:

    <!-- not run: needs a cluster -->    skips the block
    <!-- file: power.toml -->            saves the block as that file
"""

import ast
import doctest
import importlib
import pathlib
import re
import shlex
import shutil

import matplotlib
import pytest
from click.testing import CliRunner

from lvjax.cli.main import cli

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "lvjax").rglob("*.py"))
SHELLS = ("", "sh", "bash", "shell", "console")
BLOCK = re.compile(
    r"(?:^<!-- (?P<mark>not run|file): (?P<detail>[^\n]+) -->\n+)?"
    r"^```(?P<language>\w*)\n(?P<code>.*?)^```$",
    re.MULTILINE | re.DOTALL,
)

pytestmark = pytest.mark.filterwarnings("ignore::lvjax.LvjaxWarning")


@pytest.fixture(autouse=True)
def new_folder(tmp_path, monkeypatch):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "docs" / "examples", tmp_path / "docs" / "examples")
    monkeypatch.chdir(tmp_path)
    yield
    importlib.import_module("matplotlib.pyplot").close("all")


def run_page(text, name="page"):
    variables = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        if block["mark"] == "file":
            pathlib.Path(block["detail"]).write_text(block["code"], encoding="utf-8")
        elif block["mark"] == "not run":
            continue
        elif block["language"] == "python":
            # The padding makes a traceback give the line of the page.
            padding = "\n" * text.count("\n", 0, block.start("code"))
            exec(compile(padding + block["code"], name, "exec"), variables)
        elif block["language"] in SHELLS:
            for line in re.findall(r"^(?:\$ )?lvjax (.*)", block["code"].replace("\\\n", " "), re.MULTILINE):
                run_command(shlex.split(line, comments=True))


def run_command(words):
    arguments, target = (words[:-2], words[-1]) if words[-2:-1] == [">"] else (words, None)
    result = CliRunner().invoke(cli, arguments, catch_exceptions=False)
    assert result.exit_code == 0, f"lvjax {shlex.join(words)}\n{result.stderr}"
    if target:
        pathlib.Path(target).write_text(result.stdout, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run(page):
    text = page.read_text(encoding="utf-8")
    assert not re.search(
        r"^\s+(```|lvjax [a-z-])", BLOCK.sub("x", text).replace("\nlvjax", "\nx"), re.MULTILINE
    ), "An indented example would not run. Put it in a fence at the margin."
    run_page(text, str(page))


@pytest.mark.parametrize(
    ("block", "error"),
    [("```python\n1 / 0\n```\n", ZeroDivisionError), ("```\nlvjax fit \\\n  no.csv\n```\n", AssertionError)],
)
def test_a_broken_example_fails_unless_it_is_marked(block, error):
    with pytest.raises(error):
        run_page(block)
    run_page(f"<!-- not run: broken -->\n{block}")


@pytest.mark.parametrize(
    "module",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in SOURCES
        if b">>> " in path.read_bytes()
    ],
)
def test_a_modules_docstring_examples_hold(module):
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
