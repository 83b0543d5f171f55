import json
import random
from contextlib import suppress
from pathlib import Path

import pytest

import epidsl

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
        (changed(status="fine"), "'status' should be one of"),
        (changed(paths={"x": [1, 2]}), "'paths.x' should be"),
        (changed(parameters={"T": 7, "weight[one]": 3}), "differ in the parameter 'T'"),
        (TEXT.replace("x^2 + u^2", "__import__(1)"), "its model has an error on line 7"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_a_bad_file_is_told_apart(load, content, complaint):
    with pytest.raises(epidsl.ModelError, match=complaint):
        load(content)


def test_what_a_windows_shell_redirects_is_read(load):
    assert load(TEXT.encode("utf-16")).status == load(TEXT.encode("utf-8-sig")).status == "solved"


@pytest.mark.parametrize(
    ("text", "complaint"),
    [('extends: "{}.epi"', "do not extend one another"), ('states: x = read("{}.csv")', "not saved with")],
)
def test_no_file_that_the_model_names_is_read(load, tmp_path, text, complaint):
    (tmp_path / "mine.epi").write_text("states: x = 1\ndynamics: x' = 0")
    (tmp_path / "mine.csv").write_text("1")
    with pytest.raises(epidsl.ModelError, match=complaint):
        load(changed(model={"texts": [{"file": "a.epi", "text": text.format(tmp_path / "mine")}]}))


@pytest.mark.parametrize("name", sorted(path.name for path in FILES.iterdir()))
def test_damage_anywhere_gives_a_solution_or_a_refusal(load, name):
    chance, text = random.Random(1), (FILES / name).read_text()
    for _ in range(30):
        inner = data = json.loads(text)
        while True:
            key = chance.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
            if not (isinstance(inner[key], dict | list) and inner[key]) or chance.random() < 0.25:
                break
            inner = inner[key]
        inner[key] = chance.choice([None, "", "eJw=", -1, 10**400, True, [], [[1]], {}, {"a": None}])
        with suppress(epidsl.ModelError):
            assert load(json.dumps(data)).to_json()
