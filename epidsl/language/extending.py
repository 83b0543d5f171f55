"""Finding model files, and merging a variant with the model that it extends."""

import os
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path

from epidsl.language.decode import read_text
from epidsl.language.faults import Faults, already_reported, choices, did_you_mean
from epidsl.language.file_names import located
from epidsl.language.inputs import InputFile
from epidsl.language.parsing import parse_items
from epidsl.language.tree import DECLARING_KINDS, STATE_KINDS, Item, Key
from epidsl.model.diagnostics import ModelError, Source, refusal
from epidsl.resources import bundled_models

DEEPEST_EXTENDS = 20  # far more than variants of variants need, and it bounds the files read
_BROKEN_LINEAGE = "the saved texts do not extend one another"
# Items that say something about a name, and the kinds of name that they suit.
_ATTACHED = {
    "law": ("state",),
    "infected": ("compartment",),
    "guess": (*STATE_KINDS, "control"),
    "uncertain": ("parameter",),
    "calibration": (),  # a new value is meant to hold, as it does with --set
}


def find_model(name: str, folder: Path, asked_at: Source, other_than: Path | None = None) -> Path:
    """Return a file relative to `folder`, or else a bundled model. A variant may share its base's name."""
    path = located(name, folder)
    bundled = bundled_models()
    candidates = [path, bundled.get(name.removesuffix(".epi")), located(f"{name}.epi", folder)]
    found = [candidate for candidate in candidates if candidate and _is_readable(candidate)]
    if found:
        return next((candidate for candidate in found if candidate.resolve() != other_than), found[0])
    if name and os.path.isdir(path):
        raise refusal(f"'{name}' is a folder, not a model file", asked_at, "name the .epi file in it")
    beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
    known = [*bundled, *(file for file in beside if file.endswith(".epi"))]
    hint = did_you_mean(path.name, known, choices("bundled models", bundled))
    raise refusal(f"there is no file or bundled model '{name}'", asked_at, hint)


def _is_readable(path: Path) -> bool:
    """Return whether a model can be read from the path. Pipes count, so that a shell can hand one over."""
    return os.path.exists(path) and not os.path.isdir(path)


class FileLineage:
    """This holds a model's text, and those that it extends as they are read from the disk."""

    def __init__(self, file: str, text: str, path: Path | None) -> None:
        self.texts = [(file, text)]
        self._paths = [path] if path else []

    @property
    def inputs(self) -> tuple[InputFile, ...]:
        return tuple(InputFile.at("model file", path.absolute()) for path in self._paths)

    def extend(self, extends: Item) -> None:
        """Add the text that `extends` names."""
        name, chain = extends.description or extends.node.text, self._paths
        here = chain[-1].resolve() if chain else None
        path = find_model(name, chain[-1].parent if chain else Path(), extends.source, here)
        if not path.is_file():
            raise refusal(f"'{name}' is not a model file", extends.source)
        if path.resolve() in [earlier.resolve() for earlier in chain]:
            cycle = " -> ".join(file.name for file in (*chain, path))
            raise refusal("this model extends itself", extends.source, f"the cycle is {cycle}")
        if len(chain) > DEEPEST_EXTENDS:
            raise refusal(f"'extends:' goes more than {DEEPEST_EXTENDS} files deep", extends.source)
        self.texts.append((str(path), read_text(path, extends.source)))
        chain.append(path)


class SavedLineage:
    """This holds the texts of a saved result. Each extends the next, whatever name it gives."""

    inputs: tuple[InputFile, ...] = ()

    def __init__(self, saved: Sequence[tuple[str, str]]) -> None:
        self._saved = saved
        self.texts = [saved[0]]

    def extend(self, extends: Item) -> None:
        # A parsed text with the deepest chain of files below it makes the longest lineage.
        if len(self.texts) >= min(len(self._saved), DEEPEST_EXTENDS + 2):
            raise refusal(_BROKEN_LINEAGE, extends.source)
        self.texts.append(self._saved[len(self.texts)])

    def require_all_used(self) -> None:
        if len(self.texts) < len(self._saved):
            raise refusal(_BROKEN_LINEAGE, Source(self.texts[-1][0]))


Lineage = FileLineage | SavedLineage


def read_items(lineage: Lineage, faults: Faults) -> list[Item]:
    """Return the items of the lineage's last text and of its bases, which join the lineage."""
    file, text = lineage.texts[-1]
    items = parse_items(text, file, faults)
    extends = next((item for item in items if item.kind == "extends"), None)
    try:
        base = _read_base(extends, lineage, faults) if extends else []
    except ModelError as error:
        # Without the base, every name that it declares would be reported as unknown.
        faults.extend(error.errors)
        faults.raise_any()
        raise
    sets = {item.name for item in (*base, *items) if item.kind == "set"}
    parts = Counter((item.key[0], item.family) for item in items)
    named = [_named_as_family(item, sets) if parts[item.key[0], item.family] == 1 else item for item in items]
    items = _without_repeats(named, faults)
    own = [item for item in items if item.kind not in ("extends", "remove")]
    removals = [item for item in items if item.kind == "remove" and not item.broken]
    if extends is None:
        if removals:
            faults.add("there is nothing to remove from", removals[0].source, "'remove:' needs 'extends:'")
        return own
    # Members are known only once the sets are, so their removal waits until then.
    of_members = [removal for removal in removals if removal.name != removal.family]
    whole = [removal for removal in removals if removal not in of_members]
    return [*_merged(_after_removals(base, whole, faults), own), *of_members]


def _named_as_family(item: Item, sets: set[str]) -> Item:
    """`S[a in age]` and `S[age]` declare `S`, where `S[old]` declares one member."""
    if item.broken or item.kind not in DECLARING_KINDS:
        return item
    indices = item.node.children[0].children[2:-1]
    is_whole = all(index.kind == "binding" or index.text in sets for index in indices)
    return replace(item, name=item.family) if is_whole else item


def _read_base(extends: Item, lineage: Lineage, faults: Faults) -> list[Item]:
    if extends.broken:
        raise already_reported()
    lineage.extend(extends)
    return [replace(item, depth=item.depth + 1) for item in read_items(lineage, faults)]


def _without_repeats(items: list[Item], faults: Faults) -> list[Item]:
    first: dict[Key, Item] = {}
    kept = []
    for item in items:
        earlier = item if item.repeats or item.broken else first.setdefault(item.key, item)
        if earlier is item:
            kept.append(item)
        elif item.name:
            what = f"the {item.kind} of '{item.name}'" if item.kind in _ATTACHED else f"'{item.name}'"
            faults.add(
                f"{what} is declared twice", item.source, f"the first is on line {earlier.source.line}"
            )
            kept.append(replace(item, broken=True))
        else:
            hint = f"keep this or the '{earlier.kind}:' on line {earlier.source.line}"
            faults.add(f"a file can have only one {item.key[0]}", item.source, hint)
    return kept


def _after_removals(base: list[Item], removals: list[Item], faults: Faults) -> list[Item]:
    known = {item.family for item in base if item.name}
    for removal in removals:
        if removal.name not in known and not any(item.broken for item in base):
            message = f"cannot remove '{removal.name}': the base model does not have it"
            faults.add(message, removal.source, did_you_mean(removal.name, known, "drop it from 'remove:'"))
    removed = {removal.name for removal in removals}
    return [item for item in base if item.family not in removed or item.kind == "remove"]


def _merged(base: list[Item], own: list[Item]) -> list[Item]:
    """A replacement takes the place of the item it replaces, so results keep the base's order."""
    replacements: dict[Key, list[Item]] = {}
    for item in own:
        if item.key != ("constraint", ""):
            replacements.setdefault(item.key, []).append(item)
    redeclared = {item.name: item.kind for item in own if item.key[0] == "value"}
    flows = {item.family for item in own if item.kind == "flow"}
    merged, placed = [], set()
    for item in base:
        if item.key in placed:
            continue
        if item.key in replacements:
            placed.add(item.key)
            merged += [
                replace(new, description=new.description or item.description)
                for new in replacements[item.key]
            ]
        elif not _is_outdated(item, redeclared) and not _is_regrouped(item, replacements, flows):
            merged.append(item)
    return merged + [item for item in own if item.key not in placed]


def _is_outdated(item: Item, redeclared: dict[str, str]) -> bool:
    return (
        item.kind in _ATTACHED
        and item.family in redeclared
        and redeclared[item.family] not in _ATTACHED[item.kind]
    )


def _is_regrouped(item: Item, replacements: Container[Key], flows: set[str]) -> bool:
    """Return whether the variant regroups an item.

    It may declare a member's family whole, or give a plain flow indices.
    """
    return (item.key[0], item.family) in replacements or (item.kind == "flow" and item.name in flows)
