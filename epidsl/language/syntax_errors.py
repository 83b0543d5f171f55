"""What to tell the user when an item does not parse."""

from epidsl.language.layout import BRACKETS, OPERATORS
from epidsl.language.tokens import SECTIONS, Word
from epidsl.model.diagnostics import Diagnostic

_FORMS = {
    "title": 'write the title in double quotes: title: "My model"',
    "extends": 'write a file or a bundled model in double quotes: extends: "base.epi"',
    "clock": "write 'continuous' or 'discrete', then a unit if you like: time: discrete \"day\"",
    "parameter": "a parameter is written: beta = 0.3",
    "compartment": "a compartment is written with its initial value: S = 0.99",
    "state": "a state is written with its initial value: k = 1, or k = 1 in [0, inf)",
    "control": "a control is written: L in [0, 1], or L in [0, 1] constant",
    "definition": "a definition is written: N = S + I, or u(c) = log(c)",
    "flow": "a flow is written: S -> I: beta*S*I",
    "law": "a law of motion is written k' = ... in continuous time and k(+1) = ... in discrete time",
    "infected": "list the compartments with commas: infected: E, I",
    "formula": "this section holds one expression",
    "constraint": "a constraint is written: I <= 0.1, or with a name, beds: I <= 0.1",
    "assignment": "write name = expression",
    "scenario": "write a name and its settings, separated by commas: mild: beta = 0.2, gamma = 0.1",
    "remove": "list flows and names: remove: I -> D; deaths",
    "set": "a set is written: age = young, old, or type = 1..60",
    "switch": "a switch is written: scarce -> ample: rate 1/90",
    "calibration": "a target is written: omega: h == 0.25 in private endemic steady state",
    "uncertain": "write a parameter and its distribution: tau ~ normal(0.11, 0.01)",
    "value": "give a number or one expression",
}
_STRAYS = {
    **dict.fromkeys('"“”„«»', "close the text with a double quote on the same line"),
    **dict.fromkeys("⁺⁻ⁿⁱ⁽", "write a power with '^', as in x^2"),
    **dict.fromkeys("{}", "group with round brackets"),
    **dict.fromkeys("!≠", "write 'not a == b' for unequal, and 'not' to negate"),
    "&": "write 'and'",
    "|": "write 'or', or abs(x) for an absolute value",
    "%": "'%' may only follow a number, as in 5%; a comment starts with '#'",
    "∑": "write sum(x[a] for a in age)",
    "√": "write sqrt(x)",
    "—": "write '-' for minus, and '->' for an arrow",
    **dict.fromkeys("⇒⟹↦", "write '->' for an arrow"),
    "\\": "LaTeX is not read: write beta for \\beta, and '*' to multiply",
}


def explain(words: list[Word], position: int, expected: set[str], rule: str) -> Diagnostic:
    """Return the error for an item that parses up to `words[position]`, or ends too early."""
    unclosed = _unclosed(words[:position])
    if position == len(words):
        last = words[-1]
        if unclosed:
            closing = ")" if unclosed.text == "(" else "]"
            return Diagnostic(f"this '{unclosed.text}' is never closed", unclosed.source, f"add '{closing}'")
        return Diagnostic(f"something is missing after '{last.text}'", last.source, _FORMS[rule])
    word = words[position]
    if word.kind == "STRAY":
        hint = _STRAYS.get(word.text, "remove it; a comment starts with '#'")
        return Diagnostic(f"unexpected character {word.text!r}", word.source, hint)
    if BRACKETS.get(word.kind) == -1 and not unclosed:
        return Diagnostic(f"this '{word.text}' closes nothing", word.source, "remove it, or open it earlier")
    if comma := _decimal_comma(words, position):
        whole, fraction = comma
        hint = f"write {whole.text}.{fraction.text} with a decimal point, and thousands with no separator"
        return Diagnostic(f"'{whole.text},{fraction.text}' is not a number", whole.source, hint)
    hint = _hint(words, position, expected, rule, unclosed) or _FORMS[rule]
    return Diagnostic(f"unexpected '{word.text}'", word.source, hint)


def _hint(words: list[Word], position: int, expected: set[str], rule: str, unclosed: Word | None) -> str:
    word, before = words[position], words[max(position - 1, 0)]
    following = [later.kind for later in words[position + 1 : position + 3]]
    after_operand = "TIMES" in expected
    if position == 0:
        return "to run on, end the line above with the operator" if word.kind in OPERATORS else ""
    if word.kind == "_COLON" and before.text.lower() in SECTIONS:
        return "a header must start its own line"
    if word.kind == "_EQUALS" and before.kind == "STRAY":
        return ""
    if word.kind == "_EQUALS" and "RELATION" in expected:
        if following[:1] == ["RELATION"]:
            return "write '<=' or '>='"
        if unclosed or rule in ("constraint", "calibration"):
            return "write '==' to compare"
    if "SUPERSCRIPT" in (word.kind, before.kind) and word.kind in ("SUPERSCRIPT", "_POWER"):
        return "write this power with '^' and brackets, as in x^(1/2)"
    if word.kind == "DIVIDE" and before.kind == "DIVIDE":
        return "a comment starts with '#'"
    if word.kind == "PRIME" and rule != "law":
        return "text goes in double quotes; a law of motion such as k' = ... goes under 'dynamics:'"
    if word.kind == "_IN" and rule == "compartment":
        return "a compartment is never negative; write any other bound under 'constraints:'"
    if BRACKETS.get(word.kind) == -1 and unclosed and after_operand and rule not in ("control", "state"):
        return f"the '{unclosed.text}' in column {unclosed.source.column} is still open"
    if word.kind == "LSQB" and "LPAR" in expected:
        return "group with round brackets; a list of values needs an indexed parameter"
    starts_item = word.kind == "NAME" and following[:1] == ["_EQUALS"]
    if starts_item or (word.kind == "_COMMA" and not unclosed and rule not in ("formula", "value")):
        return (
            "separate settings with commas" if rule == "scenario" else "separate items with ';' or a new line"
        )
    if after_operand and word.kind in ("NAME", "NUMBER", "LPAR"):
        if word.source.line != before.source.line:
            return "an operator is missing between this line and the one above"
        if word.kind == before.kind == "NUMBER":
            return "write a number without spaces, or put an operator between two"
        return f"write '*' to multiply: {before.text}*{word.text}"
    return ""


def _unclosed(words: list[Word]) -> Word | None:
    opened: list[Word] = []
    for word in words:
        if BRACKETS.get(word.kind) == 1:
            opened.append(word)
        elif word.kind in BRACKETS and opened:
            opened.pop()
    return opened[-1] if opened else None


def _decimal_comma(words: list[Word], position: int) -> tuple[Word, Word] | None:
    for start in (position - 1, position - 2, position - 3):
        three = words[max(start, 0) : start + 3]
        if [word.kind for word in three] == ["NUMBER", "_COMMA", "NUMBER"]:
            whole, comma, fraction = three
            at_fault = start > position - 3 or words[position].kind == "_COMMA"
            if at_fault and whole.text.isdigit() and not (comma.after_space or fraction.after_space):
                return whole, fraction
    return None
