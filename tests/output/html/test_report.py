import base64
import json
import math
import os
import re
import shutil
import subprocess

import pytest

import epidsl

# The planner takes u = 1/2 and gains 1/4 a day. An agent, who ignores the crowding, takes 1 and gains 0.
COMMONS = """
title: "Commons </title><script>alert(1)</script>"
time: continuous "<i>day"
parameters: beta = 0.3 "<img src=x onerror=alert(1)> & $5"; gamma = 0.1; crowding = 5
compartments: S = 0.9 "</text><a href='//x'>"; I = 0.1
controls: u in [0, 2]
flows: S -> I: beta*S*I; I -> S: gamma*I
infected: I
maximize: u - u^2/2 - crowding*aggregate(u^2)
horizon: 4  # </pre><script>alert(2)</script>
"""


@pytest.fixture(scope="module")
def commons(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "commons.html"
    return epidsl.report(epidsl.parse(COMMONS, name="/private/<b>.epi").set(crowding=0.5), path), path


@pytest.fixture
def report_on(tmp_path, parsed):
    def report(text, **options):
        made = epidsl.report(epidsl.parse(text), tmp_path / "page.html", **options)
        return made, parsed((tmp_path / "page.html").read_text(encoding="utf-8"))

    return report


def test_every_part_is_there_for_both_agents(commons, parsed):
    report, path = commons
    parts = parsed(path.read_text(encoding="utf-8")).sections
    assert (report.status, report.omitted, report.solution.objective) == ("solved", {}, pytest.approx(1))
    assert "S → I: βSI" in parts["diagram"]
    assert "crowding 0.5" in parts["parameters"]
    assert "=βSI−γI" in parts["equations"]
    assert "First-order conditions" in parts["conditions-planner"]
    assert "aggregate" in parts["conditions-private"] and "aggregate" not in parts["conditions-planner"]
    assert "R0=βγ=3" in parts["steady-planner"] and "0.666667" in parts["steady-private"]
    assert re.search(r"private agents: (1|0\.99999\d*|1\.0000\d*) ", parts["solution"])
    assert "passed" in parts["checks"] and "FAILED" not in parts["checks"]
    assert f"epidsl {epidsl.__version__} set crowding = 0.5" in parts["source"]
    assert " ".join(COMMONS.split()) in parts["source"]


def test_the_page_stands_alone_and_the_users_text_stays_text(commons, parsed):
    html = commons[1].read_text(encoding="utf-8")
    page = parsed(html)
    assert {tag for tag, _ in page.tags}.isdisjoint({"script", "link", "iframe", "b", "i"})
    links = [value for _, found in page.tags for key, value in found.items() if key in ("src", "href")]
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in links)
    assert "url(" not in html and "/private" not in html
    for text in ("<script>alert(1)</script>", "<img src=x onerror=alert(1)> & $5", "<b>.epi", "<i>day"):
        assert text in page.text
    (picture,) = page.all("img")
    assert b"private agents" in base64.b64decode(picture["src"].partition(",")[2])


def test_an_untrustworthy_solution_is_marked_at_the_top(report_on):
    report, page = report_on(
        "time: discrete\nstates: x = 0\ncontrols: u in [0, 1]\ndynamics: x(+1) = x + u\n"
        "minimize: u^2\nhorizon: 2\nconstraints: final(x) >= 5"
    )
    assert report.status == "infeasible"
    assert "No trustworthy solution: the status is infeasible" in page.sections[""]
    assert "passed" not in page.sections[""] and "Hamiltonian" in page.sections["conditions-planner"]


def test_a_model_that_cannot_be_run_is_still_described(report_on):
    report, page = report_on("states: x = 1\ncontrols: u\ndynamics: x' = u - x")
    assert (report.status, report.solution) == ("failed", None)
    assert "no objective" in report.omitted["the solution"] and "No solution" in page.sections[""]
    assert "=u−x" in page.sections["equations"]


def test_a_unit_in_the_plural_reads_well_and_initial_values_are_typeset(report_on):
    _, page = report_on('time: continuous "days"\ncompartments: theta = 2\nflows: theta ->: theta', until=1)
    assert "moved per day " in page.text
    assert "At t=0: θ = 2" in page.sections["equations"]


def test_a_part_that_fails_costs_no_other(report_on, monkeypatch):
    monkeypatch.setattr("epidsl.api.reporting.steady_states", lambda *_, **__: 1 / 0)
    report, page = report_on("compartments: I = 1\nflows: I ->: I\nreports: left = final(I)", until=2)
    assert report.status == "solved"
    assert "ZeroDivisionError" in page.sections["steady-planner"]
    assert "no control is free" in page.sections["conditions-planner"]
    assert f"left {math.exp(-2):.6g}" in page.sections["solution"]


# Runs in a page of the test's own, since the report allows no script.
PROBE = """<iframe src="commons.html" style="width: 380px; height: 600px"></iframe><script>
onload = () => {
  const page = frames[0].document, all = query => [...page.querySelectorAll(query)];
  const box = node => node.getBoundingClientRect();
  document.body.textContent = JSON.stringify({
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    pictures: all("img").map(image => image.naturalWidth > 100),
    stacked: all("mfrac").map(f => box(f.children[0]).bottom <= box(f.children[1]).top),
    boxes: all(".diagram .box").map(node => box(node).width > 50),
    scripts: page.scripts.length,
  });
};</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_a_browser_sets_it_even_on_a_phone(commons, tmp_path):
    probe = commons[1].with_name("probe.html")
    probe.write_text(PROBE)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    flags += " disable-component-update allow-file-access-from-files dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    run = subprocess.run([*command, probe.as_uri()], capture_output=True, text=True, timeout=120)
    seen = json.loads(re.search(r"<body>(.*)</body>", run.stdout, re.DOTALL)[1])
    assert set(seen.pop("stacked")) == {True}
    assert seen == {"overflow": 0, "pictures": [True], "boxes": [True, True], "scripts": 0}
