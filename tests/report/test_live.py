import io
import math
import threading
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

from autotuner.experiments.messages import Baseline, Progress, Stage
from autotuner.plant.file import build_plant
from autotuner.plant.link import Snapshot
from autotuner.report import live
from autotuner.report.live import LiveView
from autotuner.report.screen import Watch, sampling_frame
from autotuner.workflow.events import BaselineTaken, Sampled, SamplingStarted, StageChanged, Working
from benchmarks.report_size import loop_table

LONG_ENOUGH = 60  # seconds, for what takes a fraction of one


def plant_of(size):
    loops = [loop_table(f"TIC-{101 + k}", 16 * k) for k in range(size)]
    keys = {"sample_time": "1s", "connections": {"plc": {"url": "modbus://127.0.0.1:5020"}}, "loops": loops}
    return build_plant(keys, Path("column.toml"))


def snapshot_of(plant, time, pv=51.25):
    signals = {"pv": pv, "output": 48.5, "mode": 0}
    return Snapshot(time, {loop.point(tag): value for loop in plant.loops for tag, value in signals.items()}, {})


class Screen(io.StringIO):
    """An output that can freeze or close, and be waited on."""

    def __init__(self):
        super().__init__()
        self.changed, self.thawed, self.writers = threading.Condition(), threading.Event(), set()
        self.thawed.set()
        self.broken = False

    def write(self, text):
        self.writers.add(threading.current_thread())
        self.thawed.wait(LONG_ENOUGH)
        if self.broken:
            raise OSError(5, "Input/output error")
        with self.changed:
            super().write(text)
            self.changed.notify_all()

    def shows(self, text):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), LONG_ENOUGH)


@pytest.fixture
def watching(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(live, "_PATIENCE_SECONDS", LONG_ENOUGH)
    views = []

    def start(terminal, on_closed=lambda: pytest.fail("the output is open")):
        screen = Screen()
        console = Console(file=screen, width=80, height=24, force_terminal=terminal, force_interactive=terminal)
        views.append(LiveView(console, on_closed))
        return views[-1], screen

    yield start
    for view in views:
        view.close()


@pytest.mark.parametrize("size", [*range(1, 9), 14])
@pytest.mark.parametrize("encoding", ["utf-8", "ascii"])
def test_a_frame_fits_80_by_24_and_says_all_that_matters(size, encoding):
    watch = Watch(plant := plant_of(size))
    for time in range(300):
        watch.envelope.add(time, [50 + math.sin(time / 9), 48.5] * size)
    last = plant.loops[-1].name
    watch.latest = snapshot_of(plant, 1000), 300, Progress(Stage.MRA_2, last, 3, -1.714, 45.0, 1600)
    console = Console(file=io.TextIOWrapper(io.BytesIO(), encoding=encoding), width=80, height=24)
    text = sampling_frame(watch, console.options).plain
    text.encode(encoding)
    assert len(text.splitlines()) < 24
    assert max(map(cell_len, text.splitlines())) < 80
    for words in (
        f"stage 2: {last}",
        "3 cycles",
        "gain -1.71",
        "period 45 s",
        "5 min elapsed",
        "10 min left",
        "Ctrl-C",
    ):
        assert words in text
    assert f"{last} 51.25" in text
    assert text.count("|56  manual 48.5 %") == min(size, 9)
    assert ("5 more loops not shown" in text) == (size == 14)


def test_the_baseline_is_shown(watching):
    view, screen = watching(terminal=False)
    view(BaselineTaken([Baseline("TIC-101", 50.0, 0.0, 42.0, 0.02, 0.05, 0.1, 30.0, 0.8)]))
    assert screen.shows("TIC-101: PV 50, output 42, noise 0.02, wander 0.05, a cycle of 30 s. The test will move PV by")


def test_a_log_has_each_stage_its_last_critical_point_and_a_heartbeat(watching, monkeypatch):
    view, screen = watching(terminal=False)
    view(SamplingStarted(plant := plant_of(1)))
    progress = Progress(Stage.MRA_1, "TIC-101")
    view(StageChanged(0, progress))
    for time in range(50):
        progress.critical_gain, progress.critical_period = time / 10, 30.0
        view(Sampled(snapshot_of(plant, time), time, progress))
    view(StageChanged(50, Progress(Stage.RESTORING)))
    view(Sampled(snapshot_of(plant, 50), 50, Progress(Stage.RESTORING)))
    assert screen.shows("[50 s] restoring\n")
    assert screen.getvalue().splitlines()[1:3] == [
        "[0 s] stage 1: TIC-101",
        "stage 1: TIC-101: critical gain 4.9, period 30 s",
    ]
    monkeypatch.setattr(live, "_HEARTBEAT_SECONDS", 0)
    assert screen.shows("restoring; PV TIC-101 51.25")
    for share in (0.1, 0.4):
        view(Working("fitting", share))
    assert screen.shows("still fitting: 40%")
    assert screen.getvalue().count("fitting...") == 1
    assert "\x1b" not in screen.getvalue()


def test_a_frozen_terminal_does_not_hold_up_sampling(watching):
    view, screen = watching(terminal=True)
    screen.thawed.clear()
    view(SamplingStarted(plant := plant_of(2)))
    for time in range(5000):
        progress = Progress(Stage.ROUND, critical_gain=1, critical_period=9, round=time + 1)
        view(StageChanged(time, progress))
        view(Sampled(snapshot_of(plant, time), time, progress))
    view(Working("fitting", 0.5))
    assert screen.getvalue() == ""
    screen.thawed.set()
    assert screen.shows("50%")
    assert threading.current_thread() not in screen.writers
    assert screen.getvalue().count("critical gain 1, period 9 s\n") < 1000


def test_a_pause_gives_the_terminal_back_until_there_is_more_to_show(watching):
    view, screen = watching(terminal=True)
    view(SamplingStarted(plant := plant_of(1)))
    view(Sampled(Snapshot(0, {}, {}), 0, Progress()))
    view(Sampled(snapshot_of(plant, 1, pv=math.nan), 1, Progress()))
    assert screen.shows("BAD")
    view.pause()
    assert screen.getvalue().rfind("\x1b[?25h") > screen.getvalue().rfind("BAD"), "the cursor is still hidden"
    view(Working("[red]designing"))
    assert screen.shows("[red]designing")


@pytest.mark.parametrize("terminal", [False, True])
def test_a_closed_output_is_reported_once(watching, terminal):
    calls = threading.Semaphore(0)
    view, screen = watching(terminal, calls.release)
    screen.broken = True
    view(Working("fitting"))
    assert calls.acquire(timeout=LONG_ENOUGH)
    view(Working("designing"))
    view.close()
    assert not calls.acquire(blocking=False)


def rows_used(pv, output):
    """How many of a chart's 8 rows the PV and the output each reach."""
    watch = Watch(plant := plant_of(1))
    for time, values in enumerate(zip(pv, output, strict=True)):
        watch.envelope.add(time, values)
    watch.latest = snapshot_of(plant, len(pv)), len(pv), Progress()
    console = Console(file=io.StringIO(), width=80, height=24)
    rows = sampling_frame(watch, console.options).plain.splitlines()[4:-1]
    return [sum(bool(row[side].strip()) for row in rows) for side in (slice(7, 38), slice(47, None))]


def test_a_small_oscillation_fills_its_chart():
    swing = np.sin(np.arange(60) / 2.5)
    assert rows_used(50 + 0.3 * swing, 50 + np.sign(swing)) == [8, 8]


@pytest.mark.parametrize("noise", [0.02, 1.0])
def test_an_outputs_noise_is_not_magnified(noise):
    assert rows_used([50] * 60, np.random.default_rng(0).normal(50, noise, 60))[1] <= 3
