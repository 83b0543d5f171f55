import pytest

from epidsl.replication import papers

# With a = 0 the least cost is x(0)^2*tanh(1), and with u = 0 the state is exp(a*t).
REGULATOR = """
parameters: a = 0; floor = -10
states: x = 1
controls: u in [-1, 1]
dynamics: x' = a*x + u
minimize: x^2 + u^2
horizon: 1
constraints: final(x) >= floor
reports: end = final(x)
"""
PLAN = """
citation = "A regulator"
[notes]
why = "The printed figure is larger."
[shorthands]
cost = "objective"
twice = "2*cost"
[runs]
best = { solve = "regulator" }
impossible = { like = "best", set = { floor = 5 } }
broken = { like = "best", set = { nothing = 1 } }
idle = { simulate = "regulator", fix = { u = 0 } }
by_start = { sweep = "regulator", over = { x = [0.5, 1] } }
by_floor = { sweep = "regulator", over = { floor = [0, 5] } }
doubling = { like = "idle", least = { of = "a", within = [0, 3], report = "end", reaches = 2 } }
tenfold = { like = "idle", least = { of = "a", within = [0, 9], report = "end", reaches = 10, whole = true } }
never = { like = "idle", least = { of = "a", within = [0, 1], report = "end", reaches = 10 } }
[pictures.paths]
title = "Paths"
x = { path = "t", label = "time", range = [0, 1] }
panels = [{ lines = { best = "best", idle = "idle" }, y = { path = "x", label = "x" } }]
[pictures.nothing]
title = "No paths"
x = { path = "t", label = "time", range = [0, 1] }
panels = [{ lines = { none = "impossible" }, y = { path = "x", label = "x" } }]
"""
HEADER = "quantity,formula,published,recomputed,tolerance,standing,reading,notes\nA table\n"


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """Makes `toy` the only bundled paper, with the given rows of figures, and returns its folder."""
    folder = tmp_path / "my models" / "toy"
    folder.mkdir(parents=True)
    (folder / "regulator.epi").write_text(REGULATOR)
    (folder / "replication.toml").write_text(PLAN)
    monkeypatch.setattr(papers, "shipped", lambda _: folder.parent)
    monkeypatch.chdir(tmp_path)

    def with_rows(*rows):
        (folder / "figures.csv").write_text(HEADER + "\n".join(rows))
        return folder

    return with_rows
