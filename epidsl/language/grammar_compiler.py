"""From `grammar/epidsl.lark` to the tables that the parser runs on.

After a change to the grammar, `python -m epidsl.language.grammar_compiler` writes them anew.
"""

import json
import re
from typing import Any

from lark import Lark
from lark.grammar import Rule
from lark.lexer import PatternStr
from lark.parsers.lalr_analysis import Shift

from epidsl.language.grammar import GRAMMAR_FILE, TABLES_FILE, checksum


def lark_parser(text: str) -> Lark:
    """Return a parser that can start from each rule that no other uses."""
    code = re.sub(r"(?m)^//.*", "", text)
    rules = re.findall(r"(?m)^([a-z]\w*):", code)
    starts = [rule for rule in rules if len(re.findall(rf'(?<!")\b{rule}\b', code)) == 1]
    return Lark(text, parser="lalr", lexer="basic", start=starts, keep_all_tokens=True)


def compiled(text: str) -> dict[str, Any]:
    """Return the fields of a `Grammar`, the same on every run."""
    parser = lark_parser(text)
    return {**_lexer(parser), **_automaton(parser)}


def _lexer(parser: Lark) -> dict[str, Any]:
    """Terminals are tried by priority, then longest first, as in lark."""
    keywords, patterns = {}, []
    for terminal in sorted(parser.terminals, key=lambda t: (-t.priority, -t.pattern.max_width, t.name)):
        if isinstance(terminal.pattern, PatternStr) and terminal.pattern.value.isalpha():
            keywords[terminal.pattern.value] = terminal.name
        else:
            name = "" if terminal.name in parser.ignore_tokens else terminal.name
            patterns.append([name, terminal.pattern.to_regexp()])
    return {"terminals": patterns, "keywords": keywords}


def _automaton(parser: Lark) -> dict[str, Any]:
    table = parser.parse_interactive(start=parser.options.start[0]).parser_state.parse_conf.parse_table
    starts = sorted(table.start_states)
    # lark's own numbers differ from run to run, so states are numbered as they are met.
    met = [table.start_states[start] for start in starts]
    rules: list[Rule] = []
    states = []
    for state in met:
        shifts: dict[str, int] = {}
        reductions: dict[str, int] = {}
        for symbol, (action, target) in sorted(table.states[state].items()):
            known = met if action is Shift else rules
            if target not in known:
                known.append(target)
            (shifts if action is Shift else reductions)[str(symbol)] = known.index(target)
        states.append([shifts, reductions])
    return {
        "starts": {s: [met.index(table.start_states[s]), met.index(table.end_states[s])] for s in starts},
        "rules": [_rule(rule) for rule in rules],
        "states": states,
    }


def _rule(rule: Rule) -> list[Any]:
    name = str(rule.origin.name)
    return [name, len(rule.expansion), str(rule.alias or name), bool(rule.options.expand1 and not rule.alias)]


def tables_text(grammar: str) -> str:
    """Return a line with the checksum, followed by the tables as JSON."""
    tables = json.dumps(compiled(grammar), separators=(",", ":")) + "\n"
    return f"{checksum(grammar, tables)}\n{tables}"


if __name__ == "__main__":
    TABLES_FILE.write_text(tables_text(GRAMMAR_FILE.read_text(encoding="utf-8")), encoding="utf-8")
