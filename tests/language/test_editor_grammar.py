"""The TextMate grammar knows the words that the language knows, and no others."""

import json
import re
from pathlib import Path

from epidsl.language.builtin_functions import FUNCTION_NAMES
from epidsl.language.data.files import _USAGE as DATA_FUNCTIONS
from epidsl.language.grammar import grammar
from epidsl.language.groups.indexing import _OVER_A_SET
from epidsl.language.layout import _SPELLINGS
from epidsl.language.tokens import SECTIONS
from epidsl.language.uncertainty import _USAGE as DISTRIBUTIONS

FOLDER = Path(__file__).parents[2] / "editors" / "vscode"
CONTRIBUTES = json.loads((FOLDER / "package.json").read_text(encoding="utf-8"))["contributes"]
TEXTMATE = json.loads((FOLDER / CONTRIBUTES["grammars"][0]["path"]).read_text(encoding="utf-8"))


def rules(part):
    if isinstance(part, dict):
        yield part
        part = list(part.values())
    for each in part if isinstance(part, list) else ():
        yield from rules(each)


def words(scope):
    patterns = " ".join(rule["match"] for rule in rules(TEXTMATE) if rule.get("name") == scope)
    return set(re.findall(r"[a-z_]{2,}", re.sub(r"\\.", " ", patterns)))


def test_headers():
    ends = [rule["end"] for rule in rules(TEXTMATE) if "end" in rule]
    for pattern in (TEXTMATE["repository"]["header"]["match"], *ends):
        listed = re.search(r"\w+\|[^)]*", pattern)[0].replace(r"\s+", " ")
        assert set(listed.split("|")) == {*SECTIONS, *_SPELLINGS}


def test_keywords():
    assert words("keyword.other.epi") == set(grammar().keywords)


def test_functions():
    assert words("support.function.epi") == {*FUNCTION_NAMES, *DATA_FUNCTIONS, *_OVER_A_SET, *DISTRIBUTIONS}


def test_the_parts_of_the_extension_find_each_other():
    (language,), (entry,) = CONTRIBUTES["languages"], CONTRIBUTES["grammars"]
    assert (entry["language"], entry["scopeName"]) == (language["id"], TEXTMATE["scopeName"])
    assert json.loads((FOLDER / language["configuration"]).read_text())["comments"] == {"lineComment": "#"}
    included = {rule["include"].removeprefix("#") for rule in rules(TEXTMATE) if "include" in rule}
    assert included == set(TEXTMATE["repository"])
