"""From items with indices to one plain item for each member, named like `S[young]`.

Members are named first. Those that a variant or a setting replaces are then dropped unread, so a base's
table may have the wrong size for the variant's sets.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from epidsl.language.data.excerpts import Excerpts
from epidsl.language.data.sources import DataSources
from epidsl.language.faults import Faults, did_you_mean, each
from epidsl.language.groups.families import Families, Range, indices
from epidsl.language.groups.indexing import Indexer, NoSuchMember, Place, member_name
from epidsl.language.limits import MOST_MEMBERS, TooLarge
from epidsl.language.settings import CHANGEABLE, superseded
from epidsl.language.tree import DECLARING_KINDS, Item, Key, Node, flow_ends, flow_name

_ABOUT_A_NAME = (*DECLARING_KINDS, "law", "guess", "uncertain", "infected", "calibration", *CHANGEABLE)
_WITHOUT_EXPRESSIONS = ("title", "time", "set", "scenario")
_PLAIN = Place()


@dataclass(eq=False)
class _Member:
    """`item` has the member's name. `head` replaces the first part of its node."""

    item: Item
    place: Place = _PLAIN
    head: Node | None = None
    setting: "_Member | None" = None


class Expansion:
    def __init__(self, items: list[Item], faults: Faults, data_used: Excerpts | None = None) -> None:
        self._faults = faults
        self.families = Families(items, faults)
        self.data = DataSources(self.families.scope.get("time"), data_used)
        self._indexer = Indexer(self.families, self.data)
        self._count = 0
        self._failed: set[tuple[Node, Node | None]] = set()
        members = self._after_removals([member for item in items for member in self._members(item)])
        self.items = self._written_out(self._most_derived(members))
        self._check_shape_is_fixed()

    def _members(self, item: Item) -> list[_Member]:
        if item.broken:
            return [_Member(item)]
        with self._faults.gathering():
            if item.kind == "flow" or (item.kind == "remove" and item.node.kind == "ends"):
                return list(self._flows(item))
            if item.kind == "constraint":
                return list(self._constraints(item))
            if item.kind == "remove":
                return list(self._removals(item))
            if item.kind in _ABOUT_A_NAME:
                return list(self._named(item))
            return [_Member(item, Place(arguments=frozenset(node.text for node in item.arguments)))]
        self.families.faulty.add(item.family)
        return [_Member(replace(item, name=item.family, broken=True))]

    def _places(self, ranges: Mapping[str, Range], at: Node) -> Iterator[Place]:
        self._count += math.prod(len(each.over.members) for each in ranges.values()) if ranges else 0
        if self._count > MOST_MEMBERS:
            raise TooLarge(f"{MOST_MEMBERS:,} names, flows and constraints", at.source)
        return _PLAIN.within(ranges)

    def _targets(self, written: Node, slot: str) -> Iterator[tuple[Node, Place]]:
        """Yield each member that a name on the left stands for."""
        head = self.families.head(written, slot)
        if head.kind == "NAME":
            yield head, _PLAIN
            return
        ranges = self.families.ranges([head], slot)
        is_shifted = bool(ranges) and any(index.kind == "sum" for index in indices(head))
        for place in self._places(ranges, written):
            try:
                name = self._indexer.member(head, place, slot)
            except NoSuchMember:
                if is_shifted:
                    continue
                raise
            yield Node("NAME", name, written.source), replace(place, cell=tuple(place.indices.values()))

    def _named(self, item: Item) -> Iterator[_Member]:
        first = item.node if item.node.kind in ("NAME", "indexed") else item.node.children[0]
        is_label = first.kind == "label"
        slot = "report" if item.kind == "report" else "value"
        for name, place in self._targets(first.children[0] if is_label else first, slot):
            head = replace(first, children=(name,)) if is_label else name
            yield _Member(replace(item, name=name.text), place, head)

    def _removals(self, item: Item) -> Iterator[_Member]:
        if self.families.get(item.family):
            names = [name.text for name, _ in self._targets(item.node, "")]
        else:
            names = [self._indexer.label(item.node, _PLAIN)]
        return (_Member(replace(item, name=name)) for name in names)

    def _flows(self, item: Item) -> Iterator[_Member]:
        """Yield one flow for each value of the indices at which both ends exist and differ."""
        ends = item.node if item.kind == "remove" else item.node.children[0]
        ranges = self.families.ranges([ends])
        ranged = [end for end in ends.children if any(name.text in ranges for _, name in _in_indices(end))]
        missing, found = None, False
        for place in self._places(ranges, ends):
            fixed = {end: self._indexer.expression(end, place) for end in ends.children if end not in ranged}
            try:
                parts = tuple(fixed.get(end) or self._indexer.expression(end, place) for end in ends.children)
            except NoSuchMember as error:
                missing = error
                continue
            head = replace(ends, children=parts)
            origin, target = flow_ends(head)
            if not (ranges and origin and target and origin.text == target.text):
                found = True
                yield _Member(replace(item, name=flow_name(head)), place, head)
        # A chain with one stage has no step from a stage to the next, and is sound.
        if missing and not found and any(len(each.over.members) > 1 for each in ranges.values()):
            raise missing

    def _constraints(self, item: Item) -> Iterator[_Member]:
        """Yield one constraint for each value of the indices at which every member that it names exists."""
        label = item.node.child("label")
        written = label.children[0] if label else None
        ranges = self.families.ranges([item.expression])
        for index in indices(written) if written else ():
            if index.kind == "binding":
                ranges[index.children[0].text] = Range(self.families.named_set(index.children[1]))
        missing, found = None, False
        for place in self._places(ranges, item.node):
            try:
                self._indexer.expression(item.expression, place)
            except NoSuchMember as error:
                missing = error
                if not _is_shifted(item.expression, error):
                    raise
                continue
            name = item.name
            if written and written.kind == "indexed":
                name = self._indexer.label(written, place)
            elif written and ranges:
                name = member_name(name, [index.member for index in place.indices.values()])
            found = True
            yield _Member(replace(item, name=name), place)
        if missing and not found and any(len(each.over.members) > 1 for each in ranges.values()):
            raise missing

    def _after_removals(self, members: list[_Member]) -> list[_Member]:
        removals = [member.item for member in members if member.item.kind == "remove"]
        members = [member for member in members if member.item.kind != "remove"]
        by_line: dict[Node, list[Item]] = {}
        for removal in removals:
            by_line.setdefault(removal.node, []).append(removal)
        for node, line in sorted(by_line.items(), key=lambda entry: -entry[1][0].depth):
            names, depth = {removal.name for removal in line}, line[0].depth
            kept = [m for m in members if not (m.item.name in names and m.item.depth > depth)]
            if len(kept) == len(members) and not self._faults.errors:
                known = [member.item.name for member in members if member.item.depth > depth]
                hint = did_you_mean(node.text, known, "drop it from 'remove:'")
                self._faults.add(
                    f"cannot remove '{node.text}': the base model does not have it", node.source, hint
                )
            members = kept
        return members

    def _most_derived(self, members: list[_Member]) -> list[_Member]:
        """A variant's member takes the place of its base's."""
        depths: dict[Key, int] = {}
        for member in members:
            depths[member.item.key] = min(member.item.depth, depths.get(member.item.key, member.item.depth))
        kept: dict[object, _Member] = {}
        for member in members:
            item = member.item
            if item.broken or item.kind in CHANGEABLE or item.key == ("constraint", ""):
                kept[member] = member
            elif item.repeats:
                kept |= {member: member} if item.depth == depths[item.key] else {}
            elif (earlier := kept.setdefault(item.key, member).item).depth > item.depth:
                member.item = replace(item, description=item.description or earlier.description)
                kept[item.key] = member
            elif earlier is not item and earlier.depth == item.depth:
                hint = f"the first is on line {earlier.source.line}; if(...) can single a member out"
                self._faults.add(f"'{item.name}' is declared twice", item.source, hint)
        return list(kept.values())

    def _written_out(self, members: list[_Member]) -> list[Item]:
        changes = [member for member in members if member.item.kind in CHANGEABLE and not member.item.broken]
        declared = {member.item.name: member for member in members if member.item.key[0] == "value"}
        for change in changes:
            item, target = change.item, declared.get(change.item.name)
            if target and target.item.kind in CHANGEABLE[item.kind]:
                target.setting = change
            else:
                what = f"a {target.item.kind}" if target else "not declared"
                verb = "fixed" if item.kind == "policy" else "set"
                self._faults.add(f"'{item.name}' is {what}, so it cannot be {verb}", item.source)
        members = [member for member in members if member.item.kind not in CHANGEABLE]
        self._indexer.terms.require_room(filter(None, ((m.setting or m).item.value for m in members)))
        items = [self._item(member) for member in members]
        for kind in CHANGEABLE:
            items = superseded(
                items, {change.item.name for change in changes if change.item.kind == kind}, kind
            )
        return items

    def _item(self, member: _Member) -> Item:
        item, setting = member.item, member.setting
        if item.broken or item.kind in _WITHOUT_EXPRESSIONS:
            return item
        origin = item.node, setting and setting.item.node
        if origin not in self._failed:
            with self._faults.gathering():
                return self._filled_in(member)
        self._failed.add(origin)
        return replace(item, broken=True)

    def _filled_in(self, member: _Member) -> Item:
        item, place, valued = member.item, member.place, member.setting or member
        if item.kind == "infected":
            return replace(item, node=member.head or item.node)
        value = valued.item.value and self._indexer.value(valued.item.value, valued.place)
        if value and item.kind == "constraint":
            value = _spelled(value, place)
        parts = [self._part(part, place) for part in item.node.children]
        if item.kind == "uncertain":
            parts[1] = self._indexer.expression(parts[1], place)
        node = replace(item.node, children=(member.head or parts[0], *parts[1:]))
        return replace(
            item, kind="definition" if valued.item.kind == "policy" else item.kind, node=node, value=value
        )

    def _part(self, node: Node, place: Place) -> Node:
        """Return what an item holds besides its name and its value."""
        if node.kind == "settings":
            return replace(
                node, children=tuple(s for found in each(self._settings, node.children) for s in found)
            )
        if node.kind in ("bounds", "timing", "chance"):
            filled = self._indexer.expression(node, place)
            return _spelled(filled, place) if node.kind == "bounds" else filled
        return node

    def _settings(self, setting: Node) -> list[Node]:
        written, value = setting.children
        return [
            replace(setting, children=(name, self._indexer.value(value, place)))
            for name, place in self._targets(written, "value")
        ]

    def _check_shape_is_fixed(self) -> None:
        for item in self.items:
            names = [name.text for name, _ in item.settings] if item.kind == "regime" else []
            names += [item.name] if item.kind in ("calibration", "uncertain") else []
            for name in self.families.constants.used.intersection(names):
                message = f"'{name}' is a size or an index, so it must keep one value"
                self._faults.add(message, item.source, "compare values of it with --set")


def _in_indices(reference: Node) -> list[tuple[bool, Node]]:
    return [found for index in indices(reference) for found in index.references()]


def _is_shifted(expression: Node, error: NoSuchMember) -> bool:
    """Return whether the missing member is one like `L[k + 1]`, outside any sum."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if node.kind == "sum" and node.source == error.errors[0].source:
            return True
        pending += node.children if node.kind != "generator" else ()
    return False


def _spelled(node: Node, place: Place) -> Node:
    """Constraints and bounds go by their text, which must tell members apart."""
    if not place.indices:
        return node
    if node.kind == "group":
        return replace(node, children=tuple(_spelled(child, place) for child in node.children))
    parts = (
        replace(part, text=place.spelled(part.text)) if part.children else part for part in node.children
    )
    return replace(node, children=tuple(parts))
