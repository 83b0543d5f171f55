"""No output replaces a file that was read, however either name reaches it."""

import os
from pathlib import Path

import pytest

import epidsl
from epidsl.cli.main import run

FILES = {
    "m.epi": 'extends: "middle.txt"',
    "middle.txt": 'extends: "base.txt"',
    "base.txt": 'time: discrete\nparameters: w = read("own.csv")\nstates: x = 1\ncontrols: u in [0, 1]\n'
    'dynamics: x(+1) = w*x/4 - u\nminimize: x^2 + u^2\nhorizon: 1\nscenarios: other: w = read("other.csv")',
    "own.csv": "1",
    "other.csv": "2",
    "one.csv": "3",
    "a.csv": "t,w\n0,1\n1,2\n",
    "b.csv": "t,w\n0,2\n1,3\n",
    "broken.csv": "no numbers",
    "start.json": (Path(__file__).parent / "saved/first_release/discrete_optimum.json").read_text(),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name, text in FILES.items():
        Path(name).write_text(text)
    os.link("own.csv", "hard.csv")
    for link, file in {"soft.png": "own.csv", "start.html": "start.json", "here": "."}.items():
        os.symlink(file, link)
    yield
    assert {name: (tmp_path / name).read_text() for name in FILES} == FILES


@pytest.mark.parametrize(
    "command",
    [
        'sweep m.epi --over w=series("a.csv"),series("b.csv") --csv b.csv',
        'sweep m.epi --over w=1,2*read("one.csv") --csv here/one.csv',
        'sweep m.epi --over w=1,read("broken.csv") --csv broken.csv',
        'sweep m.epi --over u=0,series("a.csv") --checkpoint a.csv',
        "solve m.epi --csv middle.txt",
        "solve m.epi --csv other.csv",
        "solve m.epi --set w=2 --csv own.csv",
        "solve m.epi --scenario other --save hard.csv",
        'solve m.epi --set w=read("one.csv") --save one.csv',
        "solve m.epi --plot soft.png",
        "solve m.epi --plot-policy soft.png",
        "solve m.epi --start start.json --save ./start.json",
        "report m.epi --start start.json -o start.html",
        "report m.epi --start start.json -o page.html --csv start.json",
        'simulate m.epi --fix u=series("a.csv") --csv a.csv',
        "steady m.epi --set w=2 --csv own.csv",
        'compare m.epi --with-set w=read("one.csv") --csv one.csv',
        "compare starter --with m.epi --csv middle.txt",
    ],
)
def test_a_command_refuses(command, capsys):
    assert run(command.split()) == 2
    assert "will not write results over" in capsys.readouterr().err


def test_each_result_refuses():
    model = epidsl.load("m.epi")
    os.mkdir("elsewhere")
    fixed = model.set(w='read("one.csv")').set(w=1).fix(u=0)
    swept = epidsl.sweep(fixed, {"w": iter(['series("a.csv")'])}, workers=1, checkpoint="points")
    compared = epidsl.compare(model.fix(u=1), fixed)
    started, loaded = epidsl.solve(model, start="start.json"), epidsl.load_solution("start.json")
    os.chdir("elsewhere")
    for write, name in [
        (swept.to_csv, "a.csv"),
        (swept.to_csv, "points"),
        (swept.to_csv, "m.epi"),
        (compared.first.save, "one.csv"),
        (compared.to_csv, "base.txt"),
        (started.save, "start.json"),
        (started.plot, "soft.png"),
        (loaded.to_csv, "start.json"),
    ]:
        with pytest.raises(epidsl.ModelError, match="will not write results over"):
            write(f"../{name}")


def test_a_file_that_only_another_result_read_may_be_replaced():
    epidsl.simulate(epidsl.load("m.epi").fix(u=0)).save("again.json")
    loaded = epidsl.load_solution("again.json")
    loaded.save("again.json")
    epidsl.simulate(loaded.model.set(w=4)).save("again.json")
    assert epidsl.load_solution("again.json").parameters == {"w": 4}
