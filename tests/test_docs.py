"""Every example in the manual runs.

A page's `python` blocks, and the `epijax` commands in its `sh` blocks, run in order, in one
namespace and an empty folder. A block that ends by defining `model` has it traced on the page's
`data`, which compiles nothing. A command on the reader's own files names them in capitals, as in
`CASES.csv`, and only its flags are checked.
"""

import ast
import re
import shlex
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import epijax as ej
from epijax.cli._main import build_parser, main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The reference is generated, and its blocks are signatures.
WRITTEN = [page for page in PAGES if page.name != "reference.md"]
BLOCK = re.compile(r"^( *```.*)\n((?s:.*?))^ *```", re.MULTILINE)
READERS_FILE = re.compile(r"[A-Z_]+\.[a-z]+")


def examples(page):
    """Each block's language and text, padded so that an error names the page's line."""
    text = page.read_text()
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(2))
        yield block[1].removeprefix("```"), padding + block[2]


def run_python(text, page, namespace):
    exec(compile(text, str(page), "exec"), namespace)
    if "data" in namespace and getattr(ast.parse(text).body[-1], "name", None) == "model":
        ej.predict(namespace["model"], namespace["data"], draws=1, dry_run=True)


def run_commands(text):
    for line in re.findall(r"^epijax (.*)", text.replace("\\\n", " "), re.MULTILINE):
        words = shlex.split(line, comments=True)
        if any(READERS_FILE.fullmatch(word) for word in words):
            build_parser().parse_args(words)
        else:
            assert main(words) == 0, line


@pytest.mark.parametrize("page", WRITTEN, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # undoes what loading a model file adds, too
    if page.name == "modes.md":  # whose fits have several, and say so
        warnings.filterwarnings("ignore", r".*\bseparate modes\b", ej.EpijaxWarning)
    namespace = {"__name__": "example"}
    for language, text in examples(page):
        if language == "python":
            run_python(text, page, namespace)
        elif language == "sh":
            run_commands(text)
    plt.close("all")


@pytest.mark.parametrize("page", WRITTEN, ids=lambda page: page.name)
def test_no_example_escapes(page):
    """`text` is for output."""
    assert {language for language, _ in examples(page)} <= {"python", "sh", "text"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    """In a checkout. `make site` checks the site's links, and their anchors."""
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
