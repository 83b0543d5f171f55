"""An expression as it reads for one member: indices filled in, sums written out, tables looked up."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product

from epidsl.language.data.sources import DataSources
from epidsl.language.faults import already_reported, did_you_mean
from epidsl.language.groups.families import Families, Range, bindings, indices
from epidsl.language.groups.sets import IndexSet, is_number, number_as_member
from epidsl.language.limits import TermCount
from epidsl.language.tree import Node
from epidsl.model.diagnostics import Diagnostic, ModelError, refusal

_OVER_A_SET = ("sum", "min", "max")


class NoSuchMember(ModelError):
    """This is raised for an index that falls outside its set."""


@dataclass(frozen=True, slots=True)
class Index:
    member: str
    range: Range


@dataclass(frozen=True)
class Place:
    """This holds the indices in force.

    `cell` holds those that a table runs over, and `arguments` a function's own.
    """

    indices: Mapping[str, Index] = field(default_factory=dict)
    cell: tuple[Index, ...] = ()
    arguments: frozenset[str] = frozenset()

    def within(self, ranges: Mapping[str, Range]) -> Iterator["Place"]:
        for members in product(*(each.over.members for each in ranges.values())):
            new = dict(zip(ranges, map(Index, members, ranges.values()), strict=True))
            yield Place({**self.indices, **new}, self.cell, self.arguments)

    def spelled(self, text: str) -> str:
        """Return `text` with each index replaced by its member."""
        for name, index in self.indices.items():
            text = re.sub(rf"(?<![\w.])(?<!for )(?<!in ){name}(?: in \w+)?(?![\w(\[])", index.member, text)
        return text


def member_name(family: str, members: list[str]) -> str:
    return f"{family}[{','.join(members)}]"


class Indexer:
    def __init__(self, families: Families, data: DataSources) -> None:
        self._families, self._constants, self._data = families, families.constants, data
        self.terms = TermCount({name: len(each.members) for name, each in families.sets.items()})

    def value(self, node: Node, place: Place) -> Node:
        """Return the right-hand side of a declaration or a setting, which may be a table."""
        if node.kind != "table":
            return self.expression(node, place)
        if not place.cell:
            hint = "group with round brackets; a list of values needs a name with an index, as in pop[age]"
            raise refusal("this is a list, where one value is needed", node.source, hint)
        for index in place.cell:
            over = index.range.over
            entries = node.children[1:-1] if node.kind == "table" else (node,)
            if node.kind != "table" or len(entries) != len(over.members):
                found = f"{len(entries)} {'entry' if len(entries) == 1 else 'entries'}"
                message = f"this has {found}, but needs a list with one for each member of '{over.name}'"
                shape = " by ".join(str(len(axis.range.over.members)) for axis in place.cell)
                raise refusal(message, node.source, f"the size must be {shape}; {over.listing}")
            node = entries[over.positions[index.member]]
        if node.kind == "table":
            hint = "a table has one level of square brackets for each index"
            raise refusal("this is a list, where one value is needed", node.source, hint)
        return self.expression(node, place)

    def expression(self, node: Node, place: Place) -> Node:
        self.terms.add(node)
        match node.kind:
            case "NAME":
                return self._name(node, place)
            case "indexed":
                return Node("NAME", self.member(node, place), node.source)
            case "call":
                return self._call(node, place)
            case "comparison":
                node = self._with_members_ranked(node, place)
        return self._with_children(node, place, 0)

    def _with_children(self, node: Node, place: Place, kept: int) -> Node:
        if not node.children:
            return node
        children = (*node.children[:kept], *[self.expression(child, place) for child in node.children[kept:]])
        return node if children == node.children else Node(node.kind, node.text, node.source, children)

    def _name(self, node: Node, place: Place) -> Node:
        name, families = node.text, self._families
        is_declared = name in families.plain or name == "t" or name in place.arguments
        if index := place.indices.get(name):
            if is_number(index.member):
                if is_declared and index.range.implied:
                    message = f"'{name}' is an index here, but it is also the name of something else"
                    raise refusal(message, node.source, "give the index another name")
                return Node("NUMBER", index.member, node.source)
            if not is_declared:
                message = f"'{name}' stands for a member of '{index.range.over.name}', which is not a number"
                hint = f"use it as an index, or compare it, as in if({name} == {index.member}, 1, 0)"
                raise refusal(message, node.source, hint)
        if is_declared:
            return node
        if family := families.get(name):
            over = family.sets[0]
            hint = f"name a member, as in {member_name(name, [each.members[0] for each in family.sets])}"
            if len(family.sets) == 1:
                hint += f", or add them up: sum({name}[i] for i in {over.name})"
            raise refusal(f"'{name}' needs an index", node.source, hint)
        if name in families.faulty:
            raise already_reported()
        return node

    def member(self, reference: Node, place: Place, slot: str = "") -> str:
        """Return the full name of the member that an indexed name picks."""
        name = reference.children[0].text
        if name.startswith("mu_") and not self._families.get(name):
            return self.label(reference, place)
        pairs = zip(indices(reference), self._families.sets_of(reference, slot), strict=True)
        return member_name(name, [self._member_of(over, index, place) for index, over in pairs])

    def label(self, reference: Node, place: Place) -> str:
        """Return the full name of a constraint or its multiplier, which is declared over no set."""
        members = [self._index(index, place, ()) for index in indices(reference)]
        return member_name(reference.children[0].text, members)

    def _index(self, node: Node, place: Place, members: Mapping[str, int] | tuple[()]) -> str:
        name = node.children[0] if node.kind == "binding" else node
        if name.kind == "NAME":
            if index := place.indices.get(name.text):
                return index.member
            if name.text in members or name.text not in self._families.plain:
                return name.text
        return number_as_member(self._constants.value(self.expression(name, place), "an index"))

    def _member_of(self, over: IndexSet, node: Node, place: Place) -> str:
        is_word = node.kind == "NAME" and node.text not in place.indices
        member = node.text if is_word and not over.has_numbers else self._index(node, place, over.positions)
        if member in over.positions:
            return member
        if is_word and member == node.text:
            to_sum = f"to add over the set, write sum(... for {member} in {over.name})"
            hint = did_you_mean(member, over.members, f"{over.listing}; {to_sum}")
            raise refusal(
                f"'{member}' is not a member of '{over.name}', nor an index here", node.source, hint
            )
        shown = f"'{member}'" if member == node.text else f"'{node.text}' reaches {member}, which"
        raise NoSuchMember(
            [Diagnostic(f"{shown} is not a member of '{over.name}'", node.source, over.listing)]
        )

    def _with_members_ranked(self, comparison: Node, place: Place) -> Node:
        """In `a == old` and `a < b`, members that are words stand for their places in the set."""
        sides = comparison.children[::2]
        found = [place.indices.get(side.text) for side in sides]
        over = next((index.range.over for index in found if index and index.range.over.has_words), None)
        if over is None or any(side.kind != "NAME" for side in sides):
            return comparison
        members = [index.member if index else side.text for index, side in zip(found, sides, strict=True)]
        only_equality = all(sign.text == "==" for sign in comparison.children[1::2])
        children = list(comparison.children)
        for number, (side, index, member) in enumerate(zip(sides, found, members, strict=True)):
            if member not in over.positions and side.text in self._families.plain:
                return comparison
            is_known = index or any(member in other.positions for other in self._families.sets.values())
            if member not in over.positions and not (is_known and only_equality):
                hint = did_you_mean(member, over.members, over.listing)
                raise refusal(f"'{member}' is not a member of '{over.name}'", side.source, hint)
            children[2 * number] = Node("NUMBER", str(over.positions.get(member, -1)), side.source)
        return replace(comparison, children=tuple(children))

    def _call(self, call: Node, place: Place) -> Node:
        called, arguments = call.children[0].text.lower(), call.children[2:-1]
        if arguments and arguments[0].kind == "generator":
            return self._over_sets(call, arguments[0], place)
        if arguments and arguments[0].kind == "file":
            texts = [self._text(argument, place) for argument in arguments[1:]]
            if called == "series":
                return self._data.series(call, texts)
            cell = [(index.range.over, index.member) for index in place.cell]
            return self._data.entry(call, texts, cell)
        if called == "if" and len(arguments) == 3 and place.indices:
            return self._branch(call, place)
        return self._with_children(call, place, 1)

    def _text(self, node: Node, place: Place) -> str:
        if node.kind == "STRING":
            return node.text[1:-1]
        if node.text in place.indices:
            return place.indices[node.text].member
        raise refusal("a text or an index is needed here", node.source, "put it in double quotes")

    def _over_sets(self, call: Node, generator: Node, place: Place) -> Node:
        name = call.children[0]
        if name.text.lower() not in _OVER_A_SET:
            raise refusal(f"'{name.text}' cannot run over a set", name.source, "sum, min and max can")
        ranges = {index.text: Range(self._families.named_set(over)) for index, over in bindings(generator)}
        self.terms.require_room([generator])
        terms = [self.expression(generator.children[0], inner) for inner in place.within(ranges)]
        if name.text.lower() != "sum" and len(terms) > 1:
            return replace(call, children=(*call.children[:2], *terms, call.children[-1]))
        plus = Node("PLUS", "+", call.source)
        return replace(call, kind="sum", children=tuple(part for term in terms for part in (plus, term))[1:])

    def _branch(self, call: Node, place: Place) -> Node:
        """In `if(k > 1, I[k - 1], 0)`, the branch that is not taken need not exist."""
        written, then, otherwise = call.children[2:-1]
        condition = self.expression(written, place)
        names = {name.text for called, name in condition.references() if not called}
        if condition is written or not names <= self._families.sizes:
            try:
                branches = [self.expression(branch, place) for branch in (then, otherwise)]
                return replace(call, children=(*call.children[:2], condition, *branches, call.children[-1]))
            except ModelError:
                declared = map(self._families.scope.values.get, names)
                if condition is written or not all(item and item.kind == "parameter" for item in declared):
                    raise
        return self.expression(then if self._constants.holds(condition) else otherwise, place)
