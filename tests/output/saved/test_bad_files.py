import base64
import io
import json
import os
import tracemalloc
import zlib
from pathlib import Path

import pytest

import epidsl
from epidsl.language import rebuilding
from epidsl.output.saved import fields

FILES = Path(__file__).parent / "files"
TEXT = (FILES / "format1_paths.json").read_text()


@pytest.fixture
def load(tmp_path):
    def written(content):
        path = tmp_path / "saved.json"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return epidsl.load_solution(path)

    return written


def changed(**keys):
    return json.dumps(json.loads(TEXT) | keys)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", "empty"),
        (TEXT[:5000], "cut short"),
        ("states: x = 1", "not JSON"),
        (b"\x80\x04cos\nsystem\n.", "not JSON"),
        ("[" * 100_000, "not JSON"),
        ('{"name": "left-pad"}', "epidsl did not write it"),
        ('{"format": 1, "status": "invalid", "errors": []}', "an error message"),
        ('{"format": 1, "status": "solved", "steady_states": []}', "another command"),
        (changed(format=2), "newer release"),
        (changed(between={"edges": [0.5, 1], "nodes": [0, 1]}), "'between.edges' should be"),
        (changed(status="fine"), "'status' should be one of"),
        (changed(paths={"x": [1, 2]}), "'paths.x' should be"),
        (changed(parameters={"T": 7, "weight[one]": 3}), "differ in the parameter 'T'"),
        (changed(details={"why": "?"}).replace('"?"', "[" * 400 + "]" * 400), "less deeply nested"),
        (
            changed(settings={"tol": "?"}).replace('"?"', '{"a":' * 400 + "1" + "}" * 400),
            "less deeply nested",
        ),
        (TEXT.replace("x^2 + u^2", "__import__(1)"), "its model has an error on line 7"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_a_bad_file_is_told_apart(load, content, complaint):
    with pytest.raises(epidsl.ModelError, match=complaint):
        load(content)


def test_the_solver_s_notes_may_be_anything_shallow(load):
    assert "solved" in str(load(changed(details={"grid": "3 by 3", "tolerance": [], "why": {"a": 1}})))


def test_what_a_windows_shell_redirects_is_read(load):
    assert load(TEXT.encode("utf-16")).status == load(TEXT.encode("utf-8-sig")).status == "solved"


@pytest.mark.parametrize(
    ("texts", "edit", "complaint"),
    [
        (['extends: "{}.epi"'], "", "do not extend one another"),
        (['ext\u200bends: "{}.epi"'], "", "do not extend one another"),
        (["extends: a", 'e\u00adxtends: "{}.epi"'], "", "do not extend one another"),
        (["extends: sir"], "", "do not extend one another"),
        (['states: x = read("{}.csv")'], "", "not saved with"),
        (["extends: a", 'states: x = re\u200bad("{}.csv")'], "", "not saved with"),
        (["states: x = 1\ndynamics: x' = 0"], 'read("{}.csv")', "not saved with"),
    ],
)
def test_no_file_that_the_model_names_is_looked_at(load, tmp_path, monkeypatch, texts, edit, complaint):
    (tmp_path / "mine.epi").write_text("states: x = 1\ndynamics: x' = 0")
    (tmp_path / "mine.csv").write_text("1")
    mine, touched = tmp_path / "mine", []
    model = {
        "texts": [{"file": f"{mine}.epi", "text": text.format(mine)} for text in texts],
        "edits": [{"kind": "set", "values": {"x": edit.format(mine)}}] * bool(edit),
    }

    def watched(function):
        return lambda path, *more, **named: touched.append(str(path)) or function(path, *more, **named)

    for owner, name in [(os, "stat"), (os, "lstat"), (os, "listdir"), (io, "open")]:
        monkeypatch.setattr(owner, name, watched(getattr(owner, name)))
    with pytest.raises(epidsl.ModelError, match=complaint):
        load(changed(model=model))
    assert any("saved.json" in path for path in touched)
    assert not [path for path in touched if "mine." in path or path.endswith(".epi")]


def test_files_are_denied_where_they_are_opened(load, monkeypatch):
    monkeypatch.setattr(rebuilding, "read_items", lambda *_: epidsl.load("sir"))
    with pytest.raises(epidsl.ModelError, match="a saved result may not read"):
        load(TEXT)
    assert epidsl.load("sir").states


def zeros(count):
    """Packed, without ever holding them all."""
    stream = zlib.compressobj()
    parts = [stream.compress(bytes(80_000)) for _ in range(count // 10_000)]
    return base64.b64encode(b"".join(parts) + stream.flush()).decode()


@pytest.mark.parametrize("bomb", ["one array", "many arrays", "whole data", "empty lists", "the file"])
def test_what_is_too_large_is_refused_before_it_takes_memory(tmp_path, monkeypatch, bomb):
    monkeypatch.setattr(fields, "_PACKED_IN_ANY_FILE", 1_000_000)
    data, path = json.loads(TEXT), tmp_path / "saved.json"
    if bomb == "one array":
        data["between"]["edges"] = zeros(5_000_000)
    elif bomb == "many arrays":
        data["paths"] |= {f"y{n}": data["t"] for n in range(20)}
        data["between"] |= {"edges": zeros(100_000), "paths": dict.fromkeys(data["paths"], zeros(400_000))}
    elif bomb == "whole data":
        data["model"]["data"]["other.epi"] = {"long.csv": "1\n" * 100_000}
    text = json.dumps(data)
    path.write_text(text[:-1] + f', "more": [{"[]," * 2_000_000}[]]}}' if bomb == "empty lists" else text)
    if bomb == "the file":
        os.truncate(path, 2 * 10**9)
    epidsl.load_solution(FILES / "format1_paths.json")  # imports are not to be counted
    tracemalloc.start()
    try:
        with pytest.raises(epidsl.ModelError, match="too large"):
            epidsl.load_solution(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_long_list_takes_little_more_memory_than_its_json(load):
    text = json.dumps({**json.loads(TEXT), "details": {"long": [0] * 50_000}})
    load(TEXT)  # imports are not to be counted
    tracemalloc.start()
    try:
        assert len(load(text).details["long"]) == 50_000
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()


def test_arrays_that_fit_one_by_one_are_refused_in_total(monkeypatch):
    monkeypatch.setattr(fields, "_PACKED_IN_ANY_FILE", 25_000)
    first, second, third = fields.Field([zeros(10_000)] * 3, fields.Allowance(0)).items()
    assert len(first.array()) == len(second.array(10_000)) == 10_000
    with pytest.raises(fields.TooLarge):
        third.array()
