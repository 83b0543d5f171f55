"""Finding the files that `read` and `series` name. Each is read once, and then travels with the tree."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from epidsl.language.data.excerpts import DataFile, DataFiles, Excerpt
from epidsl.language.data.sheet import Sheet
from epidsl.language.decode import read_text, split_lines
from epidsl.language.faults import did_you_mean
from epidsl.language.file_names import located
from epidsl.language.inputs import InputFile
from epidsl.language.name_errors import wrong_count
from epidsl.language.parsing import parse_value
from epidsl.language.tree import Item, Node
from epidsl.model.diagnostics import ModelError, refusal

LARGEST_DATA_FILE = 10_000_000  # ten times a model's, for long daily series; each cell takes far more memory
_USAGE = {
    "read": ('read("file.csv") or read("file.csv", "column")', 2),
    "series": ('series("file.csv", "column"), and if need be the date of t = 0, as "2020-03-01"', 3),
}
_WORKBOOKS = (".xls", ".xlsx", ".xlsm", ".ods", ".numbers")


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class FileNode(Node):
    """This stands for a file's name in a call."""

    path: str
    content: Sheet | Excerpt


class FileReader:
    """This gathers what it reads in `files` and `inputs`. Given `saved` files, it never looks at the disk."""

    def __init__(self, items: Iterable[Item], saved: DataFiles | None = None) -> None:
        self._own_functions = {item.name for item in items if item.kind == "function"}
        self._saved = saved
        self._read: dict[Path, DataFile] = {}
        self.files: DataFiles = {}
        self.inputs: list[InputFile] = []

    def item(self, item: Item, folder: Path) -> Item:
        if item.broken or not any(_is_data_call(node, self._own_functions) for node in item.node.walk()):
            return item
        return replace(
            item, node=self.node(item.node, folder), value=item.value and self.node(item.value, folder)
        )

    def node(self, node: Node, folder: Path) -> Node:
        """Return `node` with the files that it names read in, from `folder`."""
        if not _is_data_call(node, self._own_functions):
            children = tuple(self.node(child, folder) for child in node.children)
            return node if children == node.children else replace(node, children=children)
        called, opening, *arguments, closing = node.children
        usage, most = _USAGE[called.text.lower()]
        if not 1 <= len(arguments) <= most:
            raise wrong_count(node, arguments, usage)
        name = arguments[0]
        if name.kind == "file":
            return node
        if name.kind != "STRING":
            raise refusal("a file's name goes in double quotes", name.source, f"write {usage}")
        found = self._file(name, folder)
        self.files.setdefault(name.source.file, {})[name.text[1:-1]] = found
        file = FileNode("file", name.text, name.source, path=found.path, content=found.content)
        return replace(node, children=(called, opening, file, *arguments[1:], closing))

    def _file(self, name: Node, folder: Path) -> DataFile:
        if self._saved is not None:
            # Nothing is saved of a file that was named but not used.
            written = name.text[1:-1]
            return self._saved.get(name.source.file, {}).get(written) or DataFile(written, Excerpt())
        path = _find(name, folder)
        if path not in self._read:
            self._read[path] = parsed_file(str(path), read_text(path, name.source, LARGEST_DATA_FILE))
            self.inputs.append(InputFile.at("data file", path))
        return self._read[path]


def parsed_file(path: str, text: str) -> DataFile:
    return DataFile(path, Sheet.of(split_lines(text, path, LARGEST_DATA_FILE)))


def data_path(name: str, folder: Path) -> Path:
    return located(os.path.expanduser(name.replace("~\\", "~/", 1)), folder)


def data_files(items: Iterable[Item]) -> tuple[str, ...]:
    roots = (root for item in items for root in (item.node, item.value) if root)
    return tuple({node.path: None for root in roots for node in root.walk() if isinstance(node, FileNode)})


def files_named_in(setting: str) -> list[InputFile]:
    """Return the files that would be read if `setting` were given to a parameter, without reading them."""
    try:
        calls = [node for node in parse_value(setting, 0, "").walk() if _is_data_call(node, ())]
    except ModelError:
        return []
    names = (call.children[2].text[1:-1] for call in calls if call.children[2].kind == "STRING")
    return [InputFile.at("data file", os.path.abspath(data_path(name, Path()))) for name in names]


def _is_data_call(node: Node, own_functions: Collection[str]) -> bool:
    called = node.children[0].text if node.kind == "call" else ""
    return called.lower() in _USAGE and called not in own_functions


def _find(name: Node, folder: Path) -> Path:
    text = name.text[1:-1]
    if text.lower().endswith(_WORKBOOKS):
        raise refusal(f"'{text}' is a workbook", name.source, "save the sheet as a CSV file")
    path = data_path(text, folder)
    if os.path.isfile(path):
        return Path(os.path.abspath(path))
    parent = path.parent
    beside = os.listdir(parent) if os.path.isdir(parent) and os.access(parent, os.R_OK) else []
    known = [file for file in beside if not file.endswith(".epi")]
    hint = did_you_mean(path.name, known, f"it was looked for in '{os.path.abspath(parent)}'")
    raise refusal(f"there is no data file '{text}'", name.source, hint)
