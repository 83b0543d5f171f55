"""Links lead somewhere, and the reference pages name all that the program offers."""

import argparse
import inspect
import os
import re

import pytest

import epidsl
from epidsl.cli.main import _parser
from epidsl.language.builtin_functions import FUNCTION_NAMES
from epidsl.language.tokens import SECTIONS
from tests.docs.manual import PAGES, ROOT, prose

(_COMMANDS,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
PARSERS = _COMMANDS.choices
FUNCTIONS = [name for name in epidsl.__all__ if inspect.isfunction(getattr(epidsl, name))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link, as a path from the root and an anchor."""
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        file, _, anchor = target.partition("#")
        path = os.path.normpath(os.path.join(os.path.dirname(page), file)) if file else page
        yield path.replace(os.sep, "/"), anchor


def code_in(*pages):
    return " ".join(code for page in pages for code in re.findall(r"`([^`]+)`", prose(f"docs/{page}.md")))


def flags(parser):
    return {flag for action in parser._actions for flag in action.option_strings}


@pytest.mark.parametrize("page", PAGES)
def test_links_and_their_anchors_resolve(page):
    for path, anchor in links(page):
        assert (ROOT / path).exists(), path
        assert not anchor or anchor in anchors(path), f"{path}#{anchor}"


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[[^]]+\]\((\S+)\)", PAGES["README.md"], re.MULTILINE)
    assert sorted(listed) == sorted(PAGES.keys() - {"README.md"})


@pytest.mark.parametrize("command", PARSERS)
def test_every_command_and_flag_is_documented(command):
    own_page = {"compare": ["compare"], "sweep": ["sweeps"]}.get(command, [])
    code = code_in("commands", *own_page)
    assert f"epidsl {command}" in code
    assert flags(PARSERS[command]) <= set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", code))


def test_every_flag_in_the_manual_exists():
    pages = [page for page in PAGES if not page.endswith(("performance.md", "architecture.md"))]
    code = " ".join(code for page in pages for code in re.findall(r"`([^`]+)`", prose(page)))
    assert set(re.findall(r"--[a-z][a-z-]*", code)) <= set().union(*map(flags, PARSERS.values()))


def test_every_public_name_is_documented():
    assert set(epidsl.__all__) <= set(re.findall(r"\w+", code_in("python")))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_shown_with_its_arguments_and_defaults(name):
    signature = inspect.signature(getattr(epidsl, name))
    bare = [parameter.replace(annotation=signature.empty) for parameter in signature.parameters.values()]
    assert f"`{name}{inspect.Signature(bare)}`".replace("'", '"') in PAGES["docs/python.md"]


def test_every_section_and_function_of_the_language_is_documented():
    code = code_in("language")
    assert [header for header in SECTIONS if f"{header}:" not in code] == []
    assert set(FUNCTION_NAMES) <= set(re.findall(r"\w+", code))
