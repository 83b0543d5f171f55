"""The README and the pages under docs/, taken apart into fenced blocks and prose."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8")
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}

_FENCE = re.compile(r"^```(.*)\n((?s:.*?))^```$", re.MULTILINE)


class Block(NamedTuple):
    label: str
    text: str
    is_adjacent: bool  # nothing stands between it and the block before


def blocks(page):
    end = 0
    for match in _FENCE.finditer(PAGES[page]):
        yield Block(match[1], match[2], not PAGES[page][end : match.start()].strip())
        end = match.end()


def prose(page):
    return _FENCE.sub("", PAGES[page])
