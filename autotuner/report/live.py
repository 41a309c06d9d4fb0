"""The view of a run in progress. A thread of its own does all the writing, so a frozen terminal holds up nothing."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from rich.console import Console
from rich.live import Live
from rich.text import Text

from autotuner.experiments.messages import Progress
from autotuner.plant.link import Snapshot
from autotuner.report.encodable import Encodable
from autotuner.report.screen import (
    HOW_TO_STOP,
    Task,
    Watch,
    baseline_line,
    critical_point,
    sampling_frame,
    status_line,
    task_frame,
)
from autotuner.report.words import printable
from autotuner.units import format_duration
from autotuner.workflow.events import BaselineTaken, RunEvent, Sampled, SamplingStarted, StageChanged, Working

_FRAME_SECONDS = 0.2
_HEARTBEAT_SECONDS = 10.0
_PATIENCE_SECONDS = 2.0  # for the display to come down; a frozen terminal never lets it
_LINES_KEPT = 500  # while the terminal is frozen


class LiveView:
    """Only `pause` and `close` ever wait. on_closed is called once, from the view's thread, if the output closes."""

    def __init__(self, console: Console, on_closed: Callable[[], None]) -> None:
        self._console, self._on_closed = console, on_closed
        self._watch: Watch | None = None
        self._showing: Watch | Task | None = None
        self._stage: Progress | None = None
        self._lines: deque[str] = deque(maxlen=_LINES_KEPT)
        self._waiting: deque[threading.Event] = deque()
        self._wake = threading.Event()
        self._ended = False
        self._live: Live | None = None
        self._last_line = time.monotonic()
        self._thread = threading.Thread(target=self._draw_until_ended, name="live view", daemon=True)
        self._thread.start()

    def __call__(self, event: RunEvent) -> None:
        match event:
            case SamplingStarted(plant):
                self._end_stage()
                self._showing = self._watch = Watch(plant)
                self._log(f"{plant.name}: sampling. {HOW_TO_STOP}.")
            case BaselineTaken(loops):
                self._lines += map(baseline_line, loops)
            case StageChanged(elapsed, progress):
                self._end_stage()
                self._log(f"[{format_duration(elapsed)}] {progress.label}")
            case Sampled(snapshot, elapsed, progress) if self._watch:
                with suppress(Exception):  # no fault of a display may end an experiment
                    self._add_sample(self._watch, snapshot, elapsed, progress)
            case Working(task, share):
                self._show_task(task, share)

    def _add_sample(self, watch: Watch, snapshot: Snapshot, elapsed: float, progress: Progress) -> None:
        self._stage = progress
        watch.envelope.add(elapsed, watch.signals(snapshot.values))
        watch.latest = snapshot, elapsed, progress
        if period := progress.critical_period:
            watch.period = period if watch.period == math.inf else max(watch.period, period)
        if self._showing is not None:
            self._showing = watch

    def _show_task(self, task: str, share: float | None) -> None:
        """A spinner, or a bar if the share that is done is known."""
        self._end_stage()
        shown = self._showing
        if isinstance(shown, Task) and shown.name == task:
            self._showing = Task(task, share, shown.since)
        else:
            self._showing = Task(task, share, time.monotonic())
            self._log(f"{task}...")

    def pause(self) -> None:
        """Takes the display down, so that the caller can print or prompt, until sampling or work starts again."""
        self._end_stage()
        self._showing = None
        self._waiting.append(done := threading.Event())
        self._wake.set()
        if not self._ended:
            done.wait(_PATIENCE_SECONDS)

    def close(self) -> None:
        self.pause()
        self._ended = True
        self._wake.set()

    def _end_stage(self) -> None:
        if self._stage and (point := critical_point(self._stage)):
            self._lines.append(f"{self._stage.label}: {point}")
        self._stage = None

    def _log(self, line: str) -> None:
        """For what a terminal's display shows anyway."""
        if not self._console.is_interactive:
            self._lines.append(line)

    def _draw_until_ended(self) -> None:
        while not self._ended:
            self._wake.wait(_FRAME_SECONDS)
            self._wake.clear()
            waiting = len(self._waiting)
            try:
                self._draw()
            except (OSError, ValueError, SystemExit):  # Rich turns a broken pipe into SystemExit
                self._ended = True
                self._on_closed()
            for _ in range(len(self._waiting) if self._ended else waiting):
                self._waiting.popleft().set()

    def _draw(self) -> None:
        shown, now = self._showing, time.monotonic()
        if shown and not self._lines and now - self._last_line > _HEARTBEAT_SECONDS:
            self._log(self._heartbeat(shown))
        if self._live and not shown:
            self._live.stop()
            self._live = None
        while self._lines:
            self._console.print(Encodable(Text(printable(self._lines.popleft()))), soft_wrap=True)
            self._last_line = now
        if shown and self._console.is_interactive:
            if self._live is None:
                self._live = Live(
                    console=self._console,
                    auto_refresh=False,
                    transient=True,
                    redirect_stdout=False,
                    redirect_stderr=False,
                    vertical_overflow="crop",
                )
                self._live.start()
            self._live.update(Encodable(self._frame(shown, now)), refresh=True)

    def _frame(self, shown: Watch | Task, now: float) -> Text:
        try:
            return task_frame(shown, now) if isinstance(shown, Task) else sampling_frame(shown, self._console.options)
        except Exception as error:  # it must not be taken for a closed output, which stops the run
            return Text(f"The trend cannot be drawn ({error!r}). {HOW_TO_STOP}.")

    @staticmethod
    def _heartbeat(shown: Watch | Task) -> str:
        if isinstance(shown, Task):
            return f"still {shown.name}" + ("" if shown.share is None else f": {shown.share:.0%}")
        if shown.latest is None:
            return "waiting for a sample"
        snapshot, elapsed, progress = shown.latest
        return f"[{format_duration(elapsed)}] {status_line(shown, snapshot, progress)}"
