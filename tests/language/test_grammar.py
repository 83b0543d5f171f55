"""The shipped tables are the grammar's, and parse as lark does."""

import subprocess
import sys

import pytest
from lark import Token, UnexpectedToken

from epidsl import parse
from epidsl.language import grammar as module
from epidsl.language.faults import Faults
from epidsl.language.grammar import GRAMMAR_FILE, TABLES_FILE, Unexpected, grammar
from epidsl.language.grammar_compiler import lark_parser, tables_text
from epidsl.language.layout import split_items, split_sections
from epidsl.language.tokens import SECTIONS, words_by_line
from epidsl.resources import bundled_models

TEXT = GRAMMAR_FILE.read_text(encoding="utf-8")
MODELS = "\n".join(path.read_text(encoding="utf-8") for path in bundled_models().values())


def test_the_tables_are_up_to_date():
    is_current = TABLES_FILE.read_text(encoding="utf-8") == tables_text(TEXT)
    assert is_current, "run python -m epidsl.language.grammar_compiler"


def test_words_are_cut_as_lark_cuts_them():
    text = MODELS + "a−>b ≤1..2**.5e−3 % “x” AND In² \u200b¿ β₁′"
    expected = [(t.type, t.value) for t in lark_parser(TEXT).lex(text) if t.type != "NEWLINE"]
    assert [(kind, match[0]) for line in text.split("\n") for kind, match in grammar().scan(line)] == expected


def test_trees_and_errors_are_those_of_lark():
    lark = lark_parser(TEXT)

    def shape(tree):
        if isinstance(tree, Token):
            return tree.type
        kind = getattr(tree, "data", None) or tree.kind
        return (kind, *map(shape, tree.children)) if tree.children else kind

    def theirs(kinds, rule):
        parser = lark.parse_interactive(start=rule)
        try:
            for kind in kinds:
                is_name = kind in grammar().keywords.values() and kind not in parser.choices()
                parser.feed_token(Token("NAME" if is_name else kind, ""))
            return shape(parser.feed_eof())
        except UnexpectedToken as error:
            return set(error.expected)

    def ours(kinds, rule):
        try:
            return shape(grammar().parse(kinds, rule))
        except Unexpected as error:
            return {kind for kind in error.expected if kind.isupper()}

    items = {
        (tuple(word.kind for word in words), SECTIONS[section.header][1])
        for section in split_sections(words_by_line(MODELS.split("\n"), ""), Faults())
        for words in split_items(section)
    }
    assert len(items) > 100
    for kinds, rule in items:
        for variant in (kinds, kinds[:-1], kinds[:2] + kinds[3:]):
            assert ours(variant, rule) == theirs(variant, rule)


@pytest.mark.parametrize("damage", ["missing", "altered", "stale"])
def test_tables_that_do_not_match_the_grammar_are_not_used(tmp_path, monkeypatch, damage):
    tables = TABLES_FILE.read_text(encoding="utf-8")
    if damage == "stale":
        monkeypatch.setattr(module, "GRAMMAR_FILE", tmp_path / "new.lark")
        module.GRAMMAR_FILE.write_text(TEXT.replace('"discrete"i', '"daily"i'), encoding="utf-8")
    else:
        monkeypatch.setattr(module, "TABLES_FILE", tmp_path / "tables")
    if damage == "altered":
        module.TABLES_FILE.write_text(tables.replace('"discrete"', '"concrete"'), encoding="utf-8")
    grammar.cache_clear()
    try:
        word = "daily" if damage == "stale" else "discrete"
        assert parse(f"time: {word}\ncompartments: S = 1").clock == "discrete"
    finally:
        grammar.cache_clear()


def test_loading_does_not_import_lark():
    script = "import sys, epidsl; epidsl.load('sais'); assert 'lark' not in sys.modules"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
