"""The manual's examples run, its links resolve, and its reference is current."""

import doctest
import re
import runpy
import shlex
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest

import funnystrom as fn
from funnystrom._cli import arguments, main

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]
REFERENCE = runpy.run_path(str(ROOT / "docs/make_reference.py"))
DOCSTRINGS = {name: REFERENCE["docstring"](name, member) for name, member in REFERENCE["public"]()}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def text(page):
    return (ROOT / page).read_text("utf-8")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def check_session(source, namespace, name):
    test, report = doctest.DocTestParser().get_doctest(source, {}, name, None, 0), []
    test.globs = namespace
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(test, out=report.append, clear_globs=False).failed, "".join(report)


def commands(source):
    """The arguments of each call of the command in a shell block."""
    pattern = r"^(?:\$ )?(?:\S*/)?funnystrom +([^|>\n]*)"
    for line in re.findall(pattern, source.replace("\\\n", ""), re.MULTILINE):
        if not {"--help", "--version"} & set(words := shlex.split(line, comments=True)):
            yield words


@pytest.mark.parametrize(
    "page", [page for page in PAGES if FENCE.search(text(page)) and page != "docs/reference.md"]
)
def test_the_blocks_of_a_page_run_in_order(page):
    namespace, content = {"__name__": "__main__"}, text(page)
    for block in FENCE.finditer(content):
        language, source = block.groups()
        if language == "python":
            lines_above = "\n" * content.count("\n", 0, block.start(2))
            exec(compile(lines_above + source, ROOT / page, "exec"), namespace)
        elif language == "pycon":
            check_session(source, namespace, page)
        elif language in ("sh", "bash", "console"):
            for words in commands(source):
                # A command runs if its page has made its file. One on the reader's file must parse.
                if Path(getattr(arguments.parse(words), "file", "")).is_file():
                    assert main(words) == 0


@pytest.mark.parametrize("name", [name for name, doc in DOCSTRINGS.items() if ">>>" in doc])
def test_docstring_examples(name):
    check_session(DOCSTRINGS[name], {"np": np, "fn": fn, "__name__": "__main__"}, name)


def test_all_that_is_public_has_a_docstring():
    assert [name for name, doc in DOCSTRINGS.items() if not doc] == []


def test_the_reference_is_current():
    current = text("docs/reference.md") == REFERENCE["render"]()
    assert current, "docs/reference.md differs from the docstrings; run `make reference`"


def test_every_option_of_the_command_is_in_its_page(capsys):
    for command in ("demo", "approx", "trace", "logdet", "spectrum", "fit"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
    option = re.compile(r"--[a-z][a-z-]+")
    assert set(option.findall(capsys.readouterr().out)) <= set(option.findall(text("docs/cli.md")))


def anchors(page):
    """As GitHub makes them from headings."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", text(page)))
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)", prose):
        path, _, anchor = unquote(link).partition("#")
        target = (ROOT / page).parent / path if path else ROOT / page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
