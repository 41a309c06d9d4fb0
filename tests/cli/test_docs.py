"""The commands and examples in the docs are run as they are printed."""

import re
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from autotuner.bench import schema as bench
from autotuner.cli.app import run
from autotuner.files.model_file import load_model
from autotuner.files.settings_file import load_settings
from autotuner.plant import schema
from autotuner.simulators.events import KINDS
from tests.cli.conftest import wait_until

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = ROOT / "docs" / "reference"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", ["README.md", pytest.param("docs/first-tune.md", marks=pytest.mark.slow)])
def test_the_commands_work_in_order(page, start, capsys):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    lines = "".join(blocks(page, "sh")).replace("5020", port).splitlines()
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("autotuner ")]
    assert len(commands) >= 3
    for command in commands:
        if command[0] == "simulate":
            start(*command)
            wait_until(Path(command[command.index("--plant-file") + 1]).exists)
        else:
            assert run(command) == 0, (command, capsys.readouterr().err)


def test_the_pytest_example_passes():
    Path("test_example.py").write_text(blocks("docs/bench-testing.md", "python")[1])
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", "test_example.py"], capture_output=True, text=True)
    assert "1 passed" in done.stdout, done.stdout


def test_the_example_process_is_tuned(cli):
    for name, language in (("bench.toml", "toml"), ("tank.py", "python")):
        Path(name).write_text(blocks("docs/bench-testing.md", language)[0])
    assert cli("demo", "bench.toml", "--experiment", "quick")[1]["status"] == "applied"


def test_every_key_and_event_of_a_bench_file_is_documented():
    text = (REFERENCE / "simulator.md").read_text(encoding="utf-8")
    tables = (
        bench.BenchKeys,
        bench.LoopTable,
        bench.PlcTable,
        bench.WatchTable,
        bench.DisturbanceTable,
        bench.EventTable,
    )
    keys = [*KINDS, *(key for table in tables for key in table.model_fields)]
    assert [key for key in keys if not re.search(rf"(^|[`\[.]){key}\b", text, re.MULTILINE)] == []


def test_the_example_files_load():
    for name, text in zip(("model.toml", "settings.toml"), blocks(REFERENCE / "files.md", "toml"), strict=True):
        Path(name).write_text(text)
    assert load_settings(Path("settings.toml"), load_model("model.toml"))[1].kc == -0.0754


def test_every_key_of_a_plant_file_is_documented():
    text = "".join((REFERENCE / page).read_text(encoding="utf-8") for page in ("plant-file.md", "connections.md"))
    tables = (schema.PlantTable, schema.LoopTable, schema.ControllerTable, schema.TagsTable, schema.ConnectionTable)
    assert [
        key
        for table in tables
        for key in table.model_fields
        if not re.search(rf"(^|[`\[.]){key}\b", text, re.MULTILINE)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in headings], anchor
