"""Run every Python block of the README and the manual, and every example, and those in the verbs' help."""

import doctest
import inspect
import re
import subprocess
import sys

import polars as pl
import pytest

import polars_mecor as pm
from tests.helpers import ROOT


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if blocks(page)]


def run(script, folder):
    done = subprocess.run([sys.executable, "-X", "utf8", script], cwd=folder, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    """A page's blocks run in order, in an empty folder. A `text` block must be part of what they print."""
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), encoding="utf-8")
    printed = run("page.py", tmp_path)
    for shown in re.findall(r"^```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE):
        assert shown in printed


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.name)
def test_example(script, tmp_path):
    assert "naive" in run(script, tmp_path)


VERBS = ["regcal", "debias", "shares", "moments", "mle", "simex", "statistic", "fit"]


@pytest.mark.parametrize("name", VERBS)
def test_the_example_in_a_verbs_help(name):
    (example,) = doctest.DocTestFinder().find(getattr(pm, name), globs={})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted >= 4 and not result.failed


@pytest.mark.parametrize("name", VERBS)
def test_help_explains_just_the_arguments_that_a_verb_takes(name):
    for verb in getattr(pm, name), getattr(pl.DataFrame().mecor, name):
        explained = re.findall(r"^    (\w+): ", inspect.getdoc(verb).split("Args:")[1].split("\n\n")[0], re.MULTILINE)
        assert explained == list(inspect.signature(verb).parameters)
