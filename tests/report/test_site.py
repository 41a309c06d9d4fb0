import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

from autotuner.cli.app import run
from autotuner.health import Health
from autotuner.health.ranking import urgency
from autotuner.report.charts.pv_against_output import pv_against_output
from autotuner.upkeep import site
from tests.health.test_assess import controlled

MARKUP = "<img src=x onerror=alert(1)>{{7*7}}$a$"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("site").mkdir()


def export(path, rows=1500, **loops):
    header = ["time", *(f"{name}.{tag}" for name in loops for tag in ("PV", "SP", "OP"))]
    columns = [column for one in loops.values() for column in (one.pv, one.setpoint, one.output)]
    table = np.column_stack([np.arange(1500), *columns])[:rows]
    np.savetxt(path, table, "%.4f", ",", header=",".join(header), comments="")


def assessed(capsys, *arguments):
    status = run(["assess", *arguments, "--json"])
    return status, json.loads(capsys.readouterr().out)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_a_folder_gives_one_page_worst_first_in_spite_of_a_bad_file(capsys):
    export("site/a.csv", **{MARKUP: controlled(1), "sticks": controlled(1, stiction=2)})
    Path("site/b.csv").write_bytes(b"PK\x03\x04 no workbook")
    export("site/c.csv", rings=controlled(3.4))
    Path("site/photo.png").write_bytes(b"")
    status, result = assessed(capsys, "site", "site/c.csv", "gone.csv", "--report", "site.html")
    assert status == 0
    assert [(one["loop"], Path(one["source"]).name, one["verdict"], one["rank"]) for one in result["health"]] == [
        (MARKUP, "a.csv", "healthy", 3),
        ("sticks", "a.csv", "stiction", 1),
        ("rings", "c.csv", "too-tight", 2),
    ]
    assert [Path(one["source"]).name for one in result["unread"]] == ["b.csv", "gone.csv"]
    assert len(result["warnings"]) == 2

    page = Page(result["report"])
    assert "2 of 3 loops need attention" in page.text and all(one["error"] in page.text for one in result["unread"])
    assert [keys["aria-label"] for tag, keys in page.tags if tag == "svg"] == [
        f"{chart} of {loop}" for loop in ("sticks", "rings", MARKUP) for chart in ("Trend", "PV against output")
    ]
    assert f"3. {MARKUP}" in page.text and "img" not in dict(page.tags)
    targets = {f"#{keys['id']}" for _, keys in page.tags if "id" in keys}
    assert {keys[key] for _, keys in page.tags for key in ("href", "src") if key in keys} - targets == {"data:,"}


def test_a_fault_of_our_own_costs_one_file(capsys, monkeypatch):
    def assess(recording, real=site.assess, **options):
        return real(recording, **options) if recording.loops == ("b",) else 1 / 0

    monkeypatch.setattr(site, "assess", assess)
    for name in "ab":
        export(f"site/{name}.csv", 50, **{name: controlled(1)})
    status, result = assessed(capsys, "site")
    assert (status, [one["loop"] for one in result["health"]]) == (0, ["b"])
    assert re.search(r"a\.csv: An internal error", result["unread"][0]["error"])


def test_loops_of_one_name_are_told_apart_by_their_files(capsys):
    for name in ("may.csv", "june.csv"):
        export(name, 50, FIC1=controlled(1))
    assert run(["assess", "may.csv", "june.csv"]) == 0
    assert re.findall(r"^FIC1 \((.*)\): ", capsys.readouterr().out, re.MULTILINE) == ["may.csv", "june.csv"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["site"], "no file in this folder"),
        (["x.csv", "y.csv"], "None of the files"),
        (["x.csv", "plant.toml"], "the only source"),
        (["x.csv", "--report", "y.csv"], ".html"),
        (["x.csv", "--report", "nowhere/site.html"], "no folder nowhere"),
    ],
)
def test_bad_arguments_are_refused(capsys, arguments, words):
    status, result = assessed(capsys, *arguments)
    assert status == 2 and words in result["error"]


def test_within_a_verdict_the_larger_fault_comes_first():
    worst_first = [
        Health("a", "stiction", "", stiction_size=4, harris_index=0.9),
        Health("b", "stiction", "", stiction_size=1, harris_index=0.1),
        Health("c", "sluggish", "", harris_index=0.05),
        Health("d", "sluggish", "", harris_index=0.2),
        Health("e", "unknown", ""),
        Health("f", "healthy", "", harris_index=0.01),
    ]
    shuffled = [worst_first[k] for k in (5, 3, 1, 4, 2, 0)]
    assert sorted(shuffled, key=urgency) == worst_first


def test_the_close_up_shows_four_cycles_where_the_output_moves():
    time = np.arange(10_000.0)
    size = np.interp(time, [5000, 6000, 7000, 8000], [0.1, 1, 1, 0.1])
    output, pv = size * np.cos(2 * np.pi * time / 50), 3 * size * np.sin(2 * np.pi * time / 50)
    whole, close = (axes.lines[0].get_xydata() for axes in pv_against_output(time, pv, output, 50, 600).axes)
    assert len(close) == 200 and np.hypot(close[:, 0], close[:, 1] / 3) == pytest.approx(1, abs=0.01)
    assert np.isfinite(whole[:, 0]).sum() <= 2 * 600 and np.nanmax(whole[:, 1]) == pytest.approx(3, rel=0.05)
