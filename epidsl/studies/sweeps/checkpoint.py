"""Finished points on disk, so that a sweep that is killed goes on where it stopped.

The file only ever grows. After a header, each line holds one point, the fingerprint of the model and
settings that it came from, and a checksum. A line that is torn or from another sweep is passed over.
"""

import codecs
import hashlib
import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Self

from epidsl.model.diagnostics import Diagnostic, Source, refusal
from epidsl.studies.sweeps.points import Point
from epidsl.studies.sweeps.results import Result

_SIGNATURE = b"epidsl sweep checkpoint, format "
_HEADER = _SIGNATURE + b"1\n"
_SECONDS_BETWEEN_SYNCS = 2.0


class Checkpoint:
    def __init__(self, path: Path, fingerprint: str) -> None:
        self.warnings: list[Diagnostic] = []
        self._source, self._fingerprint = Source(str(path)), fingerprint
        self._synced = time.monotonic()
        self.is_writable = True
        if path.exists() and not path.is_file():
            raise refusal("a checkpoint must be an ordinary file", self._source, "choose another name")
        try:
            self._file = path.open("a+b", buffering=0)
        except OSError as error:
            raise refusal(f"cannot keep a checkpoint here: {_cause(error)}", self._source) from error

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def resume(self, points: Iterable[Point]) -> dict[Point, Result]:
        """Those of the points that were finished before. Call it once, before `save`."""
        wanted = {point.key: point for point in points}
        found, foreign = {}, 0
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            line = reader.readline(len(_HEADER) + 8)
            # An editor, or a transfer as text, may have added a byte-order mark and carriage returns.
            if line.removeprefix(codecs.BOM_UTF8).rstrip() != _HEADER.rstrip():
                self._start_after(line)
                return {}
            for line in reader:
                checksum, _, text = line.rstrip().partition(b" ")
                if checksum != _checksum(text):
                    continue
                with suppress(ValueError, TypeError, LookupError, RecursionError):  # it is no record
                    record = json.loads(text)
                    foreign += record["sweep"] != self._fingerprint
                    if record["sweep"] == self._fingerprint and record["point"] in wanted:
                        found[wanted[record["point"]]] = Result.from_data(record["result"])
        if not line.endswith(b"\n"):
            self._append(b"\n")
        if foreign and not found:
            self._warn(
                f"the {foreign} saved points are not used",
                "they come from another model, other data or settings, or another version of epidsl",
            )
        return found

    def save(self, point: Point, result: Result) -> None:
        if not result.accident:
            kept = {name: value for name, value in asdict(result).items() if name != "link"}
            record = {"sweep": self._fingerprint, "point": point.key, "result": kept}
            text = json.dumps(record, separators=(",", ":")).encode()
            self._append(b"%s %s\n" % (_checksum(text), text))

    def _start_after(self, beginning: bytes) -> None:
        """Writes the header, or what a killed run left out of it."""
        if _HEADER.startswith(beginning):
            self._append(_HEADER[len(beginning) :])
        elif beginning.removeprefix(codecs.BOM_UTF8).startswith(_SIGNATURE):
            hint = "resume it with the release that wrote it, or choose another name"
            raise refusal("this checkpoint is in a format of another release of epidsl", self._source, hint)
        else:
            raise refusal("this file exists and is not a checkpoint", self._source, "choose another name")

    def _append(self, content: bytes) -> None:
        try:
            while content and self.is_writable:
                content = content[self._file.write(content) :]
            # A killed process loses nothing without this; a machine that goes down would.
            if self.is_writable and time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            self.is_writable = False
            self._warn(f"points are no longer saved here: {_cause(error)}", "the sweep went on without")

    def _warn(self, message: str, hint: str) -> None:
        self.warnings.append(Diagnostic(message, self._source, hint, "warning"))


def discard_unless_useful(path: Path) -> None:
    """A sweep that was refused leaves no litter, but one whose cluster went away keeps what it computed."""
    with suppress(OSError):
        content = path.read_bytes()
        if content.count(b'"status":"') == content.count(b'"status":"invalid"'):
            path.unlink()


def _checksum(text: bytes) -> bytes:
    return hashlib.sha256(text).hexdigest()[:16].encode()


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
