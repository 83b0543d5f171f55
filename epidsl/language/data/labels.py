"""Matching the labels of rows or columns with the members of a set."""

import re
from collections.abc import Callable

from epidsl.language.data.cells import label_key, readings
from epidsl.language.data.sheet import Row, Unreadable
from epidsl.language.decode import spelled_out
from epidsl.language.faults import did_you_mean
from epidsl.language.groups.sets import IndexSet, number_as_member


def member_key(text: str) -> str:
    found = readings(text)
    return number_as_member(next(iter(found.values()))) if found else label_key(spelled_out(text))


def _digits(text: str) -> str:
    """Return the digits of a label, so that `0-4` and `75+` are the members `age0_4` and `age75`."""
    return " ".join(digits.lstrip("0") or "0" for digits in re.findall(r"\d+", text))


_KEYS: tuple[Callable[[str], str], ...] = (str, member_key, _digits)


def members_named(labels: Row, over: IndexSet) -> list[str] | None:
    """Return the member that each label names, or None unless they all name one."""
    for key in _KEYS:
        members = {key(member): member for member in over.members}
        keys = [key(label.text) for label in labels]
        if len(members) == len(over.members) and all(each and each in members for each in keys):
            return [members[each] for each in keys]
    return None


def name_each_once(labels: Row, over: IndexSet) -> bool:
    return sorted(members_named(labels, over) or ()) == sorted(over.members)


def only_count(labels: Row) -> bool:
    """Return whether labels only count, as 0, 1, 2 or V1, V2, V3 do.

    Programs write those for want of labels.
    """
    texts = [
        re.sub(r"^(V|X|Var|Column ?|Unnamed: )", "", label.text, flags=re.IGNORECASE) for label in labels
    ]
    return any(texts == [str(n) for n in range(first, first + len(texts))] for first in (0, 1))


def names_any(labels: Row, over: IndexSet) -> bool:
    return not set(map(member_key, over.members)).isdisjoint(member_key(label.text) for label in labels)


def mismatch(labels: Row, over: IndexSet) -> Unreadable:
    """Return why the labels are not the members of the set."""
    members = {member_key(member): member for member in over.members}
    for label in labels:
        if members.pop(member_key(label.text), None) is None:
            if member_key(label.text) in map(member_key, over.members):
                return Unreadable(f"the label '{label.text}' comes twice", "keep one", label.line)
            problem = f"the label '{label.text[:40]}' is not a member of '{over.name}'"
            return Unreadable(problem, did_you_mean(label.text, over.members, over.listing), label.line)
    missing = next(iter(members.values()), "")
    return Unreadable(f"nothing is labelled '{missing}', a member of '{over.name}'", over.listing)
