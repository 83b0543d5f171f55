"""Damaged data, saved results and checkpoints are read or refused. `EPIDSL_FUZZ=100` runs 100 rounds."""

import hashlib
import json
import math
import os
import random
from contextlib import suppress
from pathlib import Path

import pytest

import epidsl
from epidsl.output.saved.fields import packed

ROUNDS = range(int(os.environ.get("EPIDSL_FUZZ", 1)))
SAVED = Path(__file__).parents[1] / "output" / "saved"
TABLES = {
    'p = read("d.csv")': "p\n0.5\n",
    'p[age] = read("d.csv")': "young;old\n1,5;2.000,25\n",
    'p[age] = read("d.csv", "n")': 'Title\nage,n,note\nyoung,"1,200",a\nold,5%,b\nTotal,3\n',
    'p[age, age] = read("d.csv")': "\tyoung\told\nyoung\t1\t2\nold\t3\t4\n",
    'p[age, k] = read("d.csv")': "age,k,v\nyoung,1,1\nyoung,2,2\nold,1,3\nold,2,4\n",
    'p = series("d.csv")': "# t y\n0 1\n1 NA\n2 3e-2\n",
    'p = series("d.csv", "y")': "date,y\n2020-03-01,1\n13/03/2020,2\n4 May 2020 10:30 PM,3\n",
    'p = series("d.csv", "y", "2020-01-01")': "date,y\n43900,1\n43901,2\n",
}
PIECES = [
    *(bytes([byte]) for byte in b",;\t|\n\r\" .-+%(#'01e\0\xff\xa0"),
    *(
        text.encode()
        for text in (
            "\ufeff",
            "²",
            "١",
            "\u2028",
            "sep=\n",
            'sep="\n',
            "1e999",
            "1e308",
            "-1e308",
            "nan",
            "Total",
        )
    ),
    *(b"0001-01-01", b"9999-12-31T23:59-99", b"2020-W54", b"2020Q4", b"old", b"\n\n", b"9" * 400),
]
VALUES = [None, "", "\0\ud800", "eJw=", -1, 0, 0.5, 1e308, -1e308, 10**400, math.nan, math.inf, True]
VALUES += [[], [[1]], [0, 0], ["a"], {}, {"a": None}, packed([0, 1, 2, 3]), json.loads("[" * 300 + "]" * 300)]
MODEL = """
time: discrete "day"
sets: age = young, old
parameters: a = 1; w[age] = read("w.csv"); push = series("push.csv")
states: x = 1
dynamics: x(+1) = x*w[old]/(1 + a) + w[young]*push
horizon: 3
reports: end = final(x)
scenarios: slow: a = 0
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("w.csv").write_text("1,2")
    Path("push.csv").write_text("date,y\n2020-03-01,0\n2020-03-02,\n2020-03-04,3")
    return epidsl.parse(MODEL)


def with_bytes_changed(content, chance):
    for _ in range(chance.randint(1, 3)):
        start, other = (chance.randrange(len(content) + 1) for _ in range(2))
        new = chance.choice([*chance.sample(PIECES, 3), b"", chance.randbytes(1), content[other : other + 9]])
        content = content[:start] + new + content[start + chance.choice([0, 0, 1, 1, 4, 12]) :]
    return content


def with_a_value_changed(text, chance):
    inner = data = json.loads(text)
    while True:
        key = chance.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        if not (isinstance(inner[key], dict | list) and inner[key]) or chance.random() < 0.15:
            break
        inner = inner[key]
    how = chance.random()
    if how < 0.15:
        del inner[key]
    elif how < 0.5 and isinstance(inner[key], str):
        inner[key] = with_bytes_changed(inner[key].encode(), chance).decode(errors="replace")
    elif how < 0.25 and isinstance(inner, list):
        inner.append(inner[key])
    else:
        inner[key] = chance.choice(VALUES)
    return json.dumps(data).encode()


@pytest.mark.parametrize("seed", ROUNDS)
def test_data_files(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    chance, read = random.Random(seed), 0
    start = 'time: continuous "week"\nsets: age = young, old; k = 1..2\nstates: x = 1\ndynamics: x\' = 0\n'
    for _ in range(200):
        declaration, text = chance.choice(list(TABLES.items()))
        encoding = chance.choice(["utf-8"] * 9 + ["utf-16"])
        Path("d.csv").write_bytes(with_bytes_changed(text.encode(encoding), chance))
        try:
            model = epidsl.parse(f"{start}parameters: {declaration}")
        except epidsl.ModelError as error:
            assert "d.csv" in str(error)
        else:
            numbers = [
                *model.parameter_values.values(),
                *(x for s in model.series for x in s.values + s.times),
            ]
            assert numbers and all(map(math.isfinite, numbers))
            read += 1
    assert 0 < read < 200


@pytest.mark.parametrize("seed", ROUNDS)
def test_saved_results(seed, model):
    chance, opened = random.Random(seed), 0
    epidsl.simulate(model.scenario("slow").set(push='2*series("push.csv")')).save("fresh.json")
    texts = [path.read_text() for path in (*sorted(SAVED.glob("*/*.json")), *[Path("fresh.json")] * 5)]
    for _ in range(80):
        text = chance.choice(texts)
        by_bytes = chance.random() < 0.15
        content = (
            with_bytes_changed(text.encode(), chance) if by_bytes else with_a_value_changed(text, chance)
        )
        Path("damaged.json").write_bytes(content)
        try:
            loaded = epidsl.load_solution("damaged.json")
        except epidsl.ModelError as error:
            assert "damaged.json" in str(error)
            continue
        opened += 1
        assert loaded.status in str(loaded)
        loaded.save("again.json")
        assert epidsl.load_solution("again.json").to_dict() == loaded.to_dict()
        if loaded.paths:
            loaded.to_csv("paths.csv")
            assert loaded.at(loaded.t[0]).keys() == loaded.paths.keys()
        if loaded.feedback:
            with suppress(ValueError):  # the start may now lie outside the grid
                loaded.policy({state.name: float(state.initial) for state in loaded.model.states})
    assert 0 < opened < 80


@pytest.mark.parametrize("seed", ROUNDS)
def test_checkpoints(seed, model):
    def swept():
        return epidsl.sweep(model, {"a": [0, 1]}, workers=1, checkpoint="points")

    chance, rows, resumed = random.Random(seed), swept().rows, set()
    content = Path("points").read_bytes()
    for _ in range(20):  # damage on the way shows in the checksum, so no row may change
        Path("points").write_bytes(with_bytes_changed(content, chance))
        try:
            found = swept()
        except epidsl.ModelError as error:
            assert "checkpoint" in error.errors[0].message
        else:
            assert found.rows == rows
            resumed.add(found.resumed)
    assert len(resumed) > 1
    for _ in range(20):  # a record that another program wrote, with a sound checksum
        record = with_a_value_changed(content.splitlines()[-1].partition(b" ")[2], chance)
        checksum = hashlib.sha256(record).hexdigest()[:16].encode()
        Path("points").write_bytes(content + checksum + b" " + record + b"\n")
        found = swept()
        assert found.resumed == 2 and found.rows[0] == rows[0] and str(found) and found.to_json()
