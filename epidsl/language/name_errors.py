"""What to tell the user about a name or a call that means nothing."""

import re
from collections.abc import Iterable

from epidsl.language.builtin_functions import FUNCTION_NAMES
from epidsl.language.confusables import foreign_letter, look_alike
from epidsl.language.faults import already_reported, choices, did_you_mean
from epidsl.language.scope import Scope
from epidsl.language.tree import Item, Node
from epidsl.model.diagnostics import ModelError, Source, refusal

_FOREIGN_NAMES = {
    "e": "write exp(x) for a power of e",
    "time": "time is 't'",
    "steady": "'steady' stands alone, as the initial value of a state",
}
_FOREIGN_FUNCTIONS = {
    "pow": "write a^b",
    "ifelse": "write if(condition, a, b)",
    "log10": "write log(x)/log(10)",
    "sum": "add over a set with sum(x[a] for a in age), or with '+'; a total over time is integral(e)",
}


def unknown_name(node: Node, scope: Scope, arguments: Iterable[str]) -> ModelError:
    name = node.text
    known = {*scope.values, *scope.reports, *scope.multipliers, *arguments, "t"}
    splits = (cut for cut in range(1, min(len(name), 40)) if name[:cut] in known and name[cut:] in known)
    if name in scope.shadows:
        hint = f"write shadow({scope.shadows[name]})"
    elif scope.get("set", name):
        hint = f"'{name}' is a set: use it in an index, or in sum(... for i in {name})"
    elif name in scope.functions or name in FUNCTION_NAMES:
        hint = f"'{name}' is a function: write {name}(...)"
    elif look_alike(name) in known:
        letter = foreign_letter(node.source.text[node.source.column - 1 :][: node.source.width])
        hint = f"did you mean '{look_alike(name)}'?" + (f" This has the {letter}" if letter else "")
    elif name in _FOREIGN_NAMES:
        hint = _FOREIGN_NAMES[name]
    elif cut := next(splits, 0):
        hint = f"write '*' to multiply: {name[:cut]}*{name[cut:]}"
        if guess := did_you_mean(name, known):
            hint = f"{guess} Or {hint}"
    else:
        hint = did_you_mean(name, [*known, "objective"], "declare it, for instance under 'parameters:'")
    return refusal(f"unknown name '{name}'", node.source, hint)


def unknown_function(name: Node, arguments: list[Node], scope: Scope, is_argument: bool) -> ModelError:
    inside = ", ".join(argument.text for argument in arguments)
    if name.text in scope.values or name.text == "t" or is_argument:
        hint = f"write '*' to multiply: {name.text}*({inside if len(inside) < 40 else '...'})"
        if name.text in scope.states and inside.replace(" ", "") in ("t", "0", "+1", "-1", "t+1", "t-1"):
            hint = f"'{name.text}' alone is the current value; a report can use at({name.text}, time)"
        return refusal(f"'{name.text}' is not a function", name.source, hint)
    hint = _FOREIGN_FUNCTIONS.get(name.text) or did_you_mean(
        name.text,
        [*FUNCTION_NAMES, "read", "series", *scope.functions],
        f"define it under 'definitions:' as {name.text}(x) = ...",
    )
    return refusal(f"unknown function '{name.text}'", name.source, hint)


def wrong_count(call: Node, arguments: list[Node], usage: str) -> ModelError:
    count = f"{len(arguments)} argument{'' if len(arguments) == 1 else 's'}"
    hint = f"write {usage}"
    if re.search(r"\d,\d", call.text):
        hint += "; a number takes a decimal point, not a comma"
    return refusal(f"'{call.children[0].text}' cannot take {count}", call.source, hint)


def declared_as(
    name: str, kinds: tuple[str, ...], source: Source, scope: Scope, hints: dict[str, str] | None = None
) -> Item:
    """The declaration of `name`, which must be of one of `kinds`. `hints` go by the kind that it is."""
    item = scope.values.get(name)
    if name in scope.faulty:
        raise already_reported()
    if item and item.kind in kinds:
        return item
    wanted = " or ".join(kind for kind in kinds if kind != "compartment" or "state" not in kinds)
    names = list(dict.fromkeys(item.family for item in scope.of_kind(*kinds)))
    listed = choices(wanted.replace(" or ", "s and ") + "s", names)
    if item:
        hint = (hints or {}).get(item.kind, listed)
        raise refusal(f"'{name}' is a {item.kind}, not a {wanted}", source, hint)
    raise refusal(f"unknown {wanted} '{name}'", source, did_you_mean(name, names, listed))
