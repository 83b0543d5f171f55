"""Which names take indices, over which sets, and what an index that is no member ranges over."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

from epidsl.language.faults import Faults, already_reported, choices, did_you_mean, nearest
from epidsl.language.groups.sets import Constants, IndexSet, read_set
from epidsl.language.limits import MOST_TERMS, TooLarge
from epidsl.language.tree import DECLARING_KINDS, Item, Node
from epidsl.model.diagnostics import Diagnostic, ModelError, refusal


@dataclass(frozen=True)
class Range:
    """This is what an index runs over. It is `implied` where the text does not name the set."""

    over: IndexSet
    implied: bool = False


@dataclass(frozen=True)
class Family:
    sets: tuple[IndexSet, ...]
    indices: tuple[Node, ...]  # that cover all of it, under the names that its declaration gives them


def indices(reference: Node) -> tuple[Node, ...]:
    return reference.children[2:-1]


def bindings(generator: Node) -> list[tuple[Node, Node]]:
    """Return each index of a sum, and the name of its set."""
    return list(zip(generator.children[1::2], generator.children[2::2], strict=True))


def _binding(variable: str, over: str, at: Node) -> Node:
    return replace(
        at, kind="binding", children=tuple(Node("NAME", name, at.source) for name in (variable, over))
    )


class Families:
    def __init__(self, items: list[Item], faults: Faults) -> None:
        self.constants = Constants(items)
        scope = self.scope = self.constants.scope
        self.warnings: list[Diagnostic] = []
        self.faulty = {item.family for item in items if item.broken}
        self.sets: dict[str, IndexSet] = {}
        members = 0
        for item in scope.of_kind("set"):
            with faults.gathering():
                self.sets[item.name] = read_set(item, self.constants)
                members += len(self.sets[item.name].members)
            if members > MOST_TERMS:
                raise TooLarge(f"{MOST_TERMS:,} members", item.source, "sets", "use smaller sets")
        self._lacks_a_set = scope.may_hide("set") or len(self.sets) < len(scope.of_kind("set"))
        self.sizes = {name for each in self.sets.values() for name in each.sized_by}
        declarations: dict[tuple[str, str], list[Item]] = {}
        for item in scope.of_kind(*DECLARING_KINDS):
            declarations.setdefault((item.key[0], item.family), []).append(item)
        self.plain = {name for (_, name), found in declarations.items() if not any(map(_is_indexed, found))}
        self._families: dict[tuple[str, str], Family] = {}
        self._shape_all(
            {k: found for k, found in declarations.items() if any(map(_is_indexed, found))}, faults
        )

    def get(self, name: str, slot: str = "") -> Family | None:
        slots = (slot,) if slot else ("value", "report")
        return next((self._families[each, name] for each in slots if (each, name) in self._families), None)

    def named_set(self, name: Node) -> IndexSet:
        if name.text in self.sets:
            return self.sets[name.text]
        if self._lacks_a_set:
            raise already_reported()
        otherwise = choices("sets", self.sets) if self.sets else "declare it under 'sets:'"
        raise refusal(
            f"unknown set '{name.text}'", name.source, did_you_mean(name.text, self.sets, otherwise)
        )

    def sets_of(self, reference: Node, slot: str = "") -> tuple[IndexSet, ...]:
        name = reference.children[0]
        family = self.get(name.text, slot)
        if family and len(family.sets) == len(indices(reference)):
            return family.sets
        if name.text in self.faulty:
            raise already_reported()
        if family:
            count = f"{len(family.sets)} {'index' if len(family.sets) == 1 else 'indices'}"
            hint = f"it is declared as {name.text}[{', '.join(each.name for each in family.sets)}]"
            raise refusal(f"'{name.text}' takes {count}", reference.source, hint)
        if name.text in self.plain:
            hint = f"drop the index, or declare it over a set, as in {name.text}[age]"
            raise refusal(f"'{name.text}' takes no index", reference.source, hint)
        known = [known for _, known in self._families]
        hint = did_you_mean(name.text, known, f"declare it over a set, as in {name.text}[age] = ...")
        raise refusal(f"unknown name '{name.text}'", name.source, hint)

    def head(self, node: Node, slot: str = "") -> Node:
        """Return what is declared or set, with bare names of families and sets turned into indices."""
        if node.kind == "NAME":
            family = self.get(node.text, slot or "value")
            if family is None:
                return node
            node = replace(node, kind="indexed", children=(node, node, *family.indices, node))
        written, sets = indices(node), self.sets_of(node, slot)
        names = [index.text for index in written]
        spelled = [
            # Neither index of C[age, age] can be called `age`.
            _binding(index.text if names.count(index.text) == 1 else f"#{place}", index.text, index)
            if index.kind == "NAME" and index.text in self.sets and index.text not in over.positions
            else index
            for place, (index, over) in enumerate(zip(written, sets, strict=True))
        ]
        return replace(node, children=(*node.children[:2], *spelled, node.children[-1]))

    def ranges(self, nodes: Iterable[Node], slot: str = "") -> dict[str, Range]:
        """Return the indices in `nodes` that no sum binds, in the order of their first use."""
        uses = [use for node in nodes for use in self._uses(node, (), slot)]
        found = {
            index.children[0].text: Range(self.named_set(index.children[1]))
            for index, _, _ in uses
            if index.kind == "binding"
        }
        names = [node.text for index, _, _ in uses for node in index.walk() if node.kind == "NAME"]
        for index, over, summed in sorted(uses, key=lambda use: use[0].kind != "NAME"):
            for called, name in index.references() if index.kind != "binding" else ():
                if called or name.text in (*found, *summed, *over.sized_by) or name.text in over.positions:
                    continue
                if name.text in self.sets:
                    found[name.text] = Range(self.sets[name.text])
                elif name is index or name.text not in self.plain:
                    self._check_free(name, over, is_alone=names.count(name.text) == 1)
                    found[name.text] = Range(over, implied=True)
        return dict(sorted(found.items(), key=lambda entry: names.index(entry[0])))

    def _uses(
        self, node: Node, summed: Collection[str], slot: str
    ) -> Iterator[tuple[Node, IndexSet, Collection[str]]]:
        if node.kind == "indexed":
            for index, over in zip(indices(node), self.sets_of(node, slot), strict=True):
                yield index, over, summed
            return
        if node.kind == "generator":
            summed = {*summed, *(variable.text for variable, _ in bindings(node))}
        for child in node.children:
            yield from self._uses(child, summed, slot)

    def _check_free(self, name: Node, over: IndexSet, is_alone: bool) -> None:
        """A slip in a member's name would otherwise stand for every member."""
        to_range = f"to cover every member, write '{name.text} in {over.name}'"
        is_misspelt = is_alone and len(name.text) > 2 and nearest(name.text, over.members, cutoff=0.7)
        if is_misspelt or any(name.text in other.positions for other in self.sets.values()):
            hint = f"{did_you_mean(name.text, over.members, over.listing + '.')} Or, {to_range}"
            raise refusal(f"'{name.text}' is not a member of '{over.name}'", name.source, hint)
        declared = self.scope.values.get(name.text)
        if over.is_range and declared and declared.kind == "parameter" and name.text in self.plain:
            message = f"'{name.text}' runs over all of '{over.name}' here, though it is also a parameter"
            hint = f"rename the index, or write ({name.text}) in round brackets for the parameter's value"
            self.warnings.append(Diagnostic(message, name.source, hint, "warning"))

    def _shape_all(self, pending: dict[tuple[str, str], list[Item]], faults: Faults) -> None:
        """Give the declarations their sets, in rounds.

        One such as `force[a] = ...` takes its set from the families that it uses.
        """
        errors: dict[tuple[str, str], ModelError] = {}
        shaped: set[str] = set()
        awaited: dict[tuple[str, str], set[str]] = {}
        while pending:
            for key, declarations in pending.items():
                if key in awaited and awaited[key].isdisjoint(shaped):
                    continue
                try:
                    self._families[key] = self._shape(declarations)
                    shaped.add(key[1])
                    errors.pop(key, None)
                except ModelError as error:
                    errors[key] = error
                    names = (name.text for item in declarations for _, name in item.node.references())
                    awaited[key] = set(names) - shaped
            if len(errors) == len(pending):
                break
            pending = {key: pending[key] for key in errors}
        self.faulty.update(name for _, name in errors)
        for failure in errors.values():
            faults.extend(failure.errors)

    def _shape(self, declarations: list[Item]) -> Family:
        if plain := next((item for item in declarations if not _is_indexed(item)), None):
            message = f"'{plain.name}' is declared both with an index and without"
            raise refusal(message, declarations[-1].source, "give one of them another name")
        heads = [item.node.children[0] for item in declarations]
        written = indices(heads[0])
        alike = [item for item in declarations if len(indices(item.node.children[0])) == len(written)]
        sets = tuple(self._set_at(place, alike) for place in range(len(written)))
        whole = [
            _binding(index.children[0].text, over.name, index.children[0])
            if index.kind == "binding"
            else Node("NAME", over.name, index.source)
            for index, over in zip(written, sets, strict=True)
        ]
        return Family(sets, tuple(whole))

    def _set_at(self, place: int, declarations: list[Item]) -> IndexSet:
        """A family may be declared in parts, so its set is one that holds them all."""
        named: list[IndexSet] = []
        members: set[str] = set()
        for item in declarations:
            index = indices(item.node.children[0])[place]
            if index.kind == "binding":
                named.append(self.named_set(index.children[1]))
            elif index.text in self.sets:
                named.append(self.sets[index.text])
            elif any(index.text in each.positions for each in self.sets.values()):
                members.add(index.text)
            elif index.kind == "NAME":
                named += self._sets_indexed_by(index.text, item)[:1]
        if not (named or members):
            index = indices(declarations[0].node.children[0])[place]
            return self.named_set(index)
        members.update(*(each.members for each in named))
        candidates = (*named, *sorted(self.sets.values(), key=lambda each: len(each.members)))
        covering = [each for each in candidates if members <= each.positions.keys()]
        return (covering or [each for each in candidates if not members.isdisjoint(each.positions)])[0]

    def _sets_indexed_by(self, variable: str, item: Item) -> list[IndexSet]:
        return [
            over
            for node in item.node.walk()
            if node.kind == "indexed" and (family := self.get(node.children[0].text))
            for index, over in zip(indices(node), family.sets, strict=False)
            if index.text == variable
        ]


def _is_indexed(item: Item) -> bool:
    return item.node.children[0].kind == "indexed"
