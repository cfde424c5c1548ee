"""The manual's links lead somewhere, and its reference is complete."""

import re
import typing

import pytest
from support import ROOT, click_command

from distgini.commands.help_text import COMMANDS
from distgini.runs.summary import Summary

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = (ROOT / "docs/reference.md").read_text()


def prose(page):
    """Return a page's text without its blocks of code."""
    return re.sub(r"^```.*?^```$", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """Return the anchors that GitHub gives to a page's headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def exists(link, page):
    """Return whether a link on a page names a file, and one of that file's headings if it has an anchor."""
    path, _, anchor = link.partition("#")
    file = page.parent / path if path else page
    return file.exists() and (not anchor or anchor in anchors(file))


def relative_links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert relative_links(page)
    assert [link for link in relative_links(page) if not exists(link, page)] == []
    assert len(set(anchors(page))) == len(anchors(page)), "a link cannot tell two equal headings apart"


def test_the_readme_links_to_every_page():
    linked = {ROOT / link.partition("#")[0] for link in relative_links(ROOT / "README.md")}
    assert set(PAGES[1:]) <= linked


def test_every_page_that_the_code_names_exists():
    patterns = ("distgini/**/*", "cluster/**/*", "jobs/*", "benchmarks/*", "notebooks/*")
    files = [file for pattern in patterns for file in ROOT.glob(pattern)]
    texts = [file.read_text(errors="replace") for file in files if file.is_file() and file.suffix != ".pyc"]
    named = {link for text in texts for link in re.findall(r"(?<![\w/])docs/[\w-]+\.md(?:#[\w-]+)?", text)}
    assert named
    assert {link for link in named if not exists(link, ROOT / "README.md")} == set()


def test_every_benchmark_that_the_manual_names_exists():
    named = {path for page in PAGES for path in re.findall(r"benchmarks/\w+\.py", page.read_text())}
    assert named
    assert {path for path in named if not (ROOT / path).exists()} == set()


def test_the_reference_lists_exactly_the_options_that_exist():
    options = [option for command in COMMANDS for option in click_command(command).params]
    listed = set(re.findall(r"`(--[a-z-]+)", REFERENCE))
    assert {option.opts[0] for option in options} - listed == set()
    assert listed - {flag for option in options for flag in option.opts + option.secondary_opts} == set()


def keys_within(kind):
    """Return the keys of a typed dictionary, and of all those that it holds."""
    if not typing.is_typeddict(kind):
        return {key for argument in typing.get_args(kind) for key in keys_within(argument)}
    types_by_key = typing.get_type_hints(kind)
    return set(types_by_key).union(*map(keys_within, types_by_key.values()))


def test_the_reference_lists_every_key_of_the_summary():
    keys = keys_within(Summary)
    assert "share_before" in keys  # which lies four levels down
    section = REFERENCE.partition("## The summary")[2]
    assert keys - set(re.findall(r"`(\w+)`", section)) == set()
