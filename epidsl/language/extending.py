"""Finding model files, and merging a variant with the model that it extends."""

import os
from dataclasses import replace
from pathlib import Path

from epidsl.language.decode import read_text
from epidsl.language.faults import Faults, already_reported, choices, did_you_mean
from epidsl.language.parsing import parse_items
from epidsl.language.tree import STATE_KINDS, Item, Key
from epidsl.model.diagnostics import ModelError, Source, refusal
from epidsl.resources import bundled_models

DEEPEST_EXTENDS = 20
# Items that say something about a name, and the kinds of name that they suit.
_ATTACHED = {
    "law": ("state",),
    "infected": ("compartment",),
    "guess": (*STATE_KINDS, "control"),
    "uncertain": ("parameter",),
    "calibration": (),  # a new value is meant to hold, as it does with --set
}


def find_model(name: str, folder: Path, asked_at: Source, other_than: Path | None = None) -> Path:
    """A file relative to `folder`, or else a bundled model. A variant may share its base's name."""
    path = folder / name
    bundled = bundled_models()
    candidates = [path, bundled.get(name.removesuffix(".epi")), folder / f"{name}.epi"]
    if "\\" in name:
        candidates.append(folder / name.replace("\\", "/"))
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
    """Pipes count, so that a shell can hand a model over."""
    return os.path.exists(path) and not os.path.isdir(path)


def read_items(text: str, file: str, faults: Faults, chain: tuple[Path, ...] = ()) -> list[Item]:
    """The items of a text and of its bases. `chain` holds the files read so far, this one last."""
    items = _without_repeats(parse_items(text, file, faults), faults)
    own = [item for item in items if item.kind not in ("extends", "remove")]
    removals = [item for item in items if item.kind == "remove" and not item.broken]
    extends = next((item for item in items if item.kind == "extends"), None)
    if extends is None:
        if removals:
            faults.add("there is nothing to remove from", removals[0].source, "'remove:' needs 'extends:'")
        return own
    try:
        base = _read_base(extends, faults, chain)
    except ModelError as error:
        # Without the base, every name that it declares would be reported as unknown.
        faults.extend(error.errors)
        faults.raise_any()
        raise
    return _merged(_after_removals(base, removals, faults), own)


def _read_base(extends: Item, faults: Faults, chain: tuple[Path, ...]) -> list[Item]:
    if extends.broken:
        raise already_reported()
    name = extends.description or extends.node.text
    here = chain[-1].resolve() if chain else None
    path = find_model(name, chain[-1].parent if chain else Path(), extends.source, here)
    if not path.is_file():
        raise refusal(f"'{name}' is not a model file", extends.source)
    if path.resolve() in [earlier.resolve() for earlier in chain]:
        cycle = " -> ".join(file.name for file in (*chain, path))
        raise refusal("this model extends itself", extends.source, f"the cycle is {cycle}")
    if len(chain) > DEEPEST_EXTENDS:
        raise refusal(f"'extends:' goes more than {DEEPEST_EXTENDS} files deep", extends.source)
    items = read_items(read_text(path, extends.source), str(path), faults, (*chain, path))
    return [replace(item, inherited=True) for item in items]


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
    known = {item.name for item in base if item.name}
    for removal in removals:
        if removal.name not in known and not any(item.broken for item in base):
            message = f"cannot remove '{removal.name}': the base model does not have it"
            faults.add(message, removal.source, did_you_mean(removal.name, known, "drop it from 'remove:'"))
    removed = {removal.name for removal in removals}
    return [item for item in base if item.name not in removed]


def _merged(base: list[Item], own: list[Item]) -> list[Item]:
    """A replacement takes the place of the item it replaces, so results keep the base's order."""
    replacements: dict[Key, list[Item]] = {}
    for item in own:
        if item.key != ("constraint", ""):
            replacements.setdefault(item.key, []).append(item)
    redeclared = {item.name: item.kind for item in own if item.key[0] == "value"}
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
        elif not _is_outdated(item, redeclared):
            merged.append(item)
    return merged + [item for item in own if item.key not in placed]


def _is_outdated(item: Item, redeclared: dict[str, str]) -> bool:
    return (
        item.kind in _ATTACHED
        and item.name in redeclared
        and redeclared[item.name] not in _ATTACHED[item.kind]
    )
