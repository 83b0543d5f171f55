"""Variants of a loaded model: settings, fixed controls and scenarios."""

from collections.abc import Iterable, Mapping
from dataclasses import InitVar, dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from pathlib import Path
from typing import NamedTuple, cast

from epidsl.language.building import build_model
from epidsl.language.data.excerpts import DataFiles
from epidsl.language.data.files import FileReader
from epidsl.language.decode import spelled_out
from epidsl.language.faults import Faults, choices, did_you_mean
from epidsl.language.inputs import InputFile
from epidsl.language.name_errors import declared_as
from epidsl.language.parsing import parse_value
from epidsl.language.scope import Scope
from epidsl.language.settings import CHANGEABLE, superseded
from epidsl.language.tree import STATE_KINDS, Item, Node
from epidsl.model.diagnostics import Diagnostic, ModelError, Source, refusal
from epidsl.model.model import Model, Setting
from epidsl.model.parts import family_of

_Change = tuple[Node, Node]  # a name and its new expression
_SET_HINTS = {
    "control": "fix a control with --fix, or model.fix in Python",
    "definition": "set the parameters that it is built on, or declare it under 'parameters:'",
}
_FIX_HINTS = dict.fromkeys(("parameter", *STATE_KINDS), "change it with --set, or model.set in Python")


class Edit(NamedTuple):
    """An edit is one call of an editor's method. A scenario's name is the only key of its `values`."""

    kind: str
    values: Mapping[str, str]
    data: DataFiles


class Recipe(NamedTuple):
    """A recipe is all that it takes to make a model again, without its files."""

    texts: tuple[tuple[str, str], ...]  # file and text: the model's own, then what each extends
    data: DataFiles
    edits: tuple[Edit, ...] = ()
    inputs: tuple[InputFile, ...] = ()  # where the texts and data lay on this machine

    @property
    def data_paths(self) -> tuple[str, ...]:
        sources = self.data, *(edit.data for edit in self.edits)
        return tuple(
            {file.path: None for data in sources for files in data.values() for file in files.values()}
        )


@dataclass(frozen=True, eq=False)
class ItemEditor:
    """This keeps a model's items, and builds it again with some changed.

    A variant is so checked like a file.
    """

    items: tuple[Item, ...]
    source: Source
    # Not a field, since a model's fingerprint covers every field and must ignore comments and paths.
    made_from: InitVar[Recipe] = Recipe((), {})

    def __post_init__(self, made_from: Recipe) -> None:
        object.__setattr__(self, "made_from", made_from)  # under this name `replace` hands it on

    @property
    def recipe(self) -> Recipe:
        return cast(Recipe, vars(self)["made_from"])

    def build(self, faults: Faults) -> Model:
        return build_model(list(self.items), self.source, self, faults)

    def set(self, model: Model, settings: Mapping[str, Setting]) -> Model:
        return self._assign("set", settings) if settings else model

    def fix(self, model: Model, policies: Mapping[str, Setting]) -> Model:
        return self._assign("fix", policies) if policies else model

    def free(self, model: Model) -> Model:
        """Return the model with every fixed control a control again."""
        if not any(definition.origin == "control" for definition in model.definitions):
            return model
        faults = Faults()
        freed = self._freed().build(faults)
        faults.raise_any()
        return freed

    def scenario(self, model: Model, name: str) -> Model:
        known = [scenario.name for scenario in model.scenarios]
        spelled = spelled_out(str(name).strip())
        source = Source("--scenario", text=str(name), width=len(str(name)))
        if spelled not in known:
            hint = did_you_mean(spelled, known, choices("scenarios", known))
            raise refusal(f"unknown scenario '{name}'", source, hint)
        try:
            editor, changes = self._noting_scenario(spelled)
            return editor._changed(changes, Faults()) if changes else model
        except ModelError as error:
            raise ModelError(replace(found, source=source) for found in error.errors) from None

    def replayed(self, edit: Edit) -> "ItemEditor":
        """Return the editor after an edit of a recipe, with no model built and no file read."""
        if edit.kind == "free":
            return self._freed()
        faults = Faults()
        if edit.kind == "scenario":
            editor, changes = self._noting_scenario(*edit.values)
        else:
            editor, changes = self._noting_values(edit.kind, edit.values, faults, edit.data)
        editor = editor._with_changes(changes, faults, fixing=edit.kind == "fix")
        faults.raise_any()
        return editor

    def check_scenarios(self, faults: Faults) -> None:
        """Try the file's own scenarios, or only their names if the model has errors already."""
        is_sound = not faults.errors
        for item in self.items:
            if item.kind == "scenario" and item.settings and not item.inherited:
                with faults.gathering():
                    if is_sound:
                        self._changed(item.settings, Faults())
                    else:
                        self._replacements(item.settings, faults, fixing=False)

    def _assign(self, kind: str, values: Mapping[str, Setting]) -> Model:
        faults = Faults()
        editor, changes = self._noting_values(kind, values, faults)
        return editor._changed(changes, faults, fixing=kind == "fix")

    def _noting(self, edit: Edit, inputs: Iterable[InputFile] = ()) -> "ItemEditor":
        old = self.recipe
        new = old._replace(edits=(*old.edits, edit), inputs=tuple(dict.fromkeys((*old.inputs, *inputs))))
        return ItemEditor(self.items, self.source, new)

    def _noting_values(
        self, kind: str, values: Mapping[str, Setting], faults: Faults, saved: DataFiles | None = None
    ) -> tuple["ItemEditor", list[_Change]]:
        reader = FileReader(self.items, saved)
        changes, texts = _changes(values, f"--{kind}", reader, faults)
        return self._noting(Edit(kind, texts, reader.files), reader.inputs), changes

    def _noting_scenario(self, name: str) -> tuple["ItemEditor", list[_Change]]:
        item = next((item for item in self.items if item.key == ("scenario", name)), None)
        if item is None:
            raise refusal(f"unknown scenario '{name}'", self.source)
        return self._noting(Edit("scenario", {name: ""}, {})), item.settings

    def _freed(self) -> "ItemEditor":
        items = (
            replace(i, kind="control", value=None) if i.node.kind == "control" else i
            for i in self.items
            if i.kind != "policy"
        )
        return replace(self._noting(Edit("free", {}, {})), items=tuple(items))

    def _with_changes(self, changes: list[_Change], faults: Faults, fixing: bool) -> "ItemEditor":
        new, of_members = self._replacements(changes, faults, fixing)
        kept = superseded(
            (new.get(item, item) for item in self.items), {item.name for item in new}, _kind(fixing)
        )
        repeated = {change.name for change in of_members}
        kept = [i for i in kept if i.kind not in CHANGEABLE or repeated.isdisjoint((i.name, i.family))]
        return replace(self, items=(*kept, *of_members))

    def _changed(self, changes: list[_Change], faults: Faults, fixing: bool = False) -> Model:
        editor = self._with_changes(changes, faults, fixing)
        consequences = Faults()
        with consequences.gathering():
            model = editor.build(consequences)
        faults.extend(_blamed(error, changes) for error in consequences.errors)
        faults.raise_any()
        return model

    def _replacements(
        self, changes: list[_Change], faults: Faults, fixing: bool
    ) -> tuple[dict[Item, Item], list[Item]]:
        """Return new items for plain names, and the changes to families, which wait for their members."""
        kinds, hints = CHANGEABLE[_kind(fixing)], _FIX_HINTS if fixing else _SET_HINTS
        originals = {item.family: item for item in self.items if item.key[0] == "value"}
        # A fixed control is still a control here: it can be fixed again, and it cannot be set.
        declared = [
            replace(item, name=item.family, kind="control" if item.node.kind == "control" else item.kind)
            for item in self.items
        ]
        scope = Scope(sorted(declared, key=lambda item: item.kind in kinds))
        new: dict[Item, Item] = {}
        of_members, seen = [], set()
        for name, value in changes:
            with faults.gathering():
                old = originals[declared_as(family_of(name.text), kinds, name.source, scope, hints).name]
                if (spelling := name.text.replace(" ", "")) in seen:
                    raise refusal(f"'{name.text}' is given twice", name.source, "keep one")
                seen.add(spelling)
                if "indexed" in (name.kind, old.node.children[0].kind):
                    of_members.append(Item(kind=_kind(fixing), node=name, name=name.text, value=value))
                else:
                    new[old] = replace(old, kind="definition" if fixing else old.kind, value=value)
        return new, sorted(of_members, key=lambda change: change.name != change.family)


def _changes(
    settings: Mapping[str, Setting], option: str, reader: FileReader, faults: Faults
) -> tuple[list[_Change], dict[str, str]]:
    """Return the changes, and each value as text."""
    changes, texts = [], {}
    for key, value in settings.items():
        name = " ".join(str(key).split())
        with faults.gathering():
            texts[name] = _as_text(name, value, option)
            line = f"{name}={texts[name]}"
            named = Node("NAME", spelled_out(name), Source(option, text=line, width=len(name)))
            if "[" in name and (named := parse_value(line, 0, option, len(name))).kind != "indexed":
                raise refusal(f"'{name}' is not a name", named.source, "name a member as in S[young]")
            changes.append((named, reader.node(parse_value(line, len(name) + 1, option), Path())))
    return changes, texts


def _kind(fixing: bool) -> str:
    return "policy" if fixing else "setting"


def _as_text(name: str, value: object, option: str) -> str:
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if hasattr(value, "tolist") and not hasattr(
        value, "index"
    ):  # a pandas object has labels, in its own order
        value = value.tolist()
    if isinstance(value, list | tuple) and value:
        return f"[{', '.join(_as_text(name, entry, option) for entry in value)}]"
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, Real | Decimal) and value == value:
        try:
            return (
                str(int(value))
                if isinstance(value, Integral) and abs(int(value)) < 2**63
                else repr(float(value))
            )
        except OverflowError:
            raise refusal("this number is too large", Source(option, text=name, width=len(name))) from None
    line = f"{name}={' '.join(repr(value).split())[:60]}"
    source = Source(option, 1, len(name) + 2, line, len(line) - len(name) - 1)
    raise refusal(f"the value of '{name}' is not a number", source, "give a number, or an expression as text")


def _blamed(error: Diagnostic, changes: list[_Change]) -> Diagnostic:
    """The model was sound before, so an error on one of its lines is moved to the change behind it."""
    places = {(value.source.file, value.source.text) for _, value in changes}
    if not changes or (error.source.file, error.source.text) in places:
        return error
    mentioned = f"{error.message} {error.hint} {error.source.text}"
    words = set("".join(letter if letter.isalnum() or letter == "_" else " " for letter in mentioned).split())
    culprit = next(
        (value for name, value in changes if family_of(name.text) in map(spelled_out, words)), changes[0][1]
    )
    return Diagnostic(
        error.message, culprit.source, "; ".join(filter(None, (error.hint, f"see {error.source}")))
    )
