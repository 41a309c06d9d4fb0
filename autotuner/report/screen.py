"""What the live view shows: a frame for a terminal, or a line for a log."""

import math
import os
import sys
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np
from rich.console import ConsoleOptions
from rich.text import Text

from autotuner.experiments.messages import Baseline, Progress
from autotuner.model import Array
from autotuner.plant.link import Snapshot
from autotuner.plant.plant import Loop, Plant
from autotuner.report.envelope import Envelope
from autotuner.report.text_chart import ASCII, BRAILLE, Dots, chart, gauge
from autotuner.report.words import number, printable, shortened
from autotuner.units import format_duration

HOW_TO_STOP = "Ctrl-C stops and undoes any change"

_AXIS = 7  # columns for a chart's scale
_TALLEST = 8
_PERIODS_SHOWN = 4
_NEAR_LIMIT = 0.1  # of the range between the limits
_LEAST_PV_SCALE = 0.02  # of the same
_LEAST_OUTPUT_SCALE = 0.02  # of the output's span, on which the default first move still shows


@dataclass
class Watch:
    """A spell of sampling."""

    plant: Plant
    latest: tuple[Snapshot, float, Progress] | None = None
    period: float = math.inf  # the longest critical period so far, or infinite before the first
    envelope: Envelope = field(init=False)

    def __post_init__(self) -> None:
        self.envelope = Envelope(2 * len(self.plant.loops))
        self.signals = itemgetter(*(loop.point(tag) for loop in self.plant.loops for tag in ("pv", "output")))


@dataclass(frozen=True)
class Task:
    name: str
    share: float | None
    since: float  # on the monotonic clock


def baseline_line(found: Baseline) -> str:
    cycle = f", a cycle of {format_duration(found.cycle_period)}" if found.cycle_period else ""
    return (
        f"{found.loop}: PV {found.pv:.5g}, output {found.output:.4g}, noise {found.noise:.2g}, "
        f"wander {found.wander:.2g}{cycle}. The test will move PV by about {found.swing:.2g}."
    )


def critical_point(progress: Progress) -> str:
    if progress.critical_gain is None or progress.critical_period is None:
        return ""
    return f"critical gain {number(progress.critical_gain)}, period {format_duration(progress.critical_period)}"


def _measured(progress: Progress) -> list[str]:
    cycles = f"{progress.cycles} cycle{'s' * (progress.cycles != 1)}" if progress.cycles else ""
    return [part for part in (cycles, critical_point(progress)) if part]


def _remaining(snapshot: Snapshot, progress: Progress) -> str:
    left = (progress.ends_at or -math.inf) - snapshot.time
    return f"about {format_duration(float(f'{left:.2g}'))} left" if left > 0 else "time left not yet known"


def status_line(watch: Watch, snapshot: Snapshot, progress: Progress) -> str:
    values = ", ".join(
        f"{loop.name} {number(snapshot.values[loop.point('pv')], 5, 'bad')}" for loop in watch.plant.loops
    )
    return "; ".join([progress.label, *_measured(progress), f"PV {values}", _remaining(snapshot, progress)])


def task_frame(task: Task, now: float) -> Text:
    spinner = "|/-\\"[int(now * 5) % 4]
    line = Text.assemble((f"{spinner} ", "cyan"), printable(task.name), no_wrap=True, overflow="crop")
    if task.share is not None:
        done = round(30 * min(max(task.share, 0.0), 1.0))
        line.append_tokens([("  [", "dim"), ("#" * done, "cyan"), ("." * (30 - done) + "]", "dim")])
        line.append(f" {task.share:.0%}")
    return line.append(f"  {now - task.since:.0f} s", "dim")


def sampling_frame(watch: Watch, options: ConsoleOptions) -> Text:
    if watch.latest is None:
        return Text(f"Starting. {HOW_TO_STOP}.")
    snapshot, elapsed, progress = watch.latest
    # The classic Windows console's fonts have no Braille.
    plain = options.ascii_only or (sys.platform == "win32" and "WT_SESSION" not in os.environ)
    dots, half = ASCII if plain else BRAILLE, max(min(options.max_width, 160) - 3, 40) // 2
    covered, lows, highs = watch.envelope.recent(_PERIODS_SHOWN * watch.period, (half - _AXIS) * dots.across)

    room = max(options.size.height - 6, 2)
    loops = list(enumerate(watch.plant.loops))
    shown = sorted(sorted(loops, key=lambda item: item[1].name != progress.loop)[: room // 2])
    height = min(room // len(shown) - 1, _TALLEST)
    hidden = f"; {len(loops) - len(shown)} more loops not shown" if len(shown) < len(loops) else ""
    lines = [
        Text.assemble((printable(progress.label), "bold cyan"), "   ", "   ".join(_measured(progress))),
        Text(f"{format_duration(elapsed)} elapsed, {_remaining(snapshot, progress)}"),
        Text(f"{f'PV, last {format_duration(covered)}':{half + 2}}output{hidden}", "dim"),
    ]
    for k, loop in shown:
        left, right = (
            _panel(loop, tag, snapshot, lows[:, column], highs[:, column], half, height, dots)
            for column, tag in enumerate(("pv", "output"), 2 * k)
        )
        if loop.name == progress.loop:
            left[0].stylize("bold cyan", 0, len(shortened(loop.name, half // 3)))
        lines += [Text.assemble(one, "  ", other) for one, other in zip(left, right, strict=True)]
    lines.append(Text.assemble((f"{HOW_TO_STOP}.", "bold"), ("   limit |--==o=--| limit", "dim")))
    return Text("\n", no_wrap=True, overflow="crop").join(lines)


def _mark(value: float, width: int = _AXIS - 1) -> str:
    """As many figures as fit. A number that is cut short would be a wrong one."""
    texts = [*(number(value, digits) for digits in (4, 3, 2, 1)), f"{value:.0e}"]
    return next((text for text in texts if len(text) <= width), "")


def _noise_scale(values: Array) -> float:
    """A scale of which noise fills under a quarter. Relay steps and smooth swings hardly count in this median."""
    bends = np.abs(np.diff(values[~np.isnan(values)], 2))
    return 16 * float(np.median(bends)) if bends.size else 0.0


def _panel(
    loop: Loop, tag: str, snapshot: Snapshot, lows: Array, highs: Array, width: int, height: int, dots: Dots
) -> list[Text]:
    """A caption with a gauge between the limits, and a chart under it."""
    table, value = loop.table, snapshot.values[loop.point(tag)]
    if tag == "pv":
        name, limits, unit, colour = shortened(loop.name, width // 3), table.pv_limits, table.pv_unit, "cyan"
    else:
        name, limits, unit, colour = loop.mode(snapshot.values) or "?", table.output_limits, table.output_unit, "green"
    seen = float(np.fmin.reduce(lows)), float(np.fmax.reduce(highs))
    span = limits[1] - limits[0]
    clear = min(value - limits[0], limits[1] - value) / span
    style = "bold" if clear > _NEAR_LIMIT else "bold yellow" if clear >= 0 else "bold red"
    bar = f" {number(limits[0], 5)}{gauge(value, seen, limits, max(width // 4, 5))}{number(limits[1], 5)}"
    caption = Text.assemble(name, " ", (f"{number(value, 5, 'BAD')} {printable(unit)}", style))
    caption.truncate(width - len(bar), overflow="crop", pad=True)

    # A test's moves are too small to see between the limits, which the gauge shows.
    least = _LEAST_PV_SCALE * span if tag == "pv" else max(_LEAST_OUTPUT_SCALE * loop.output_width, _noise_scale(highs))
    margin = max(least - (seen[1] - seen[0]), 0.0) / 2
    scale = limits if math.isnan(seen[0]) else (seen[0] - margin, seen[1] + margin)
    marks = [_mark(scale[1]), *[""] * (height - 2), _mark(scale[0])]
    if height == 1:
        marks = [f"+-{_mark((scale[1] - scale[0]) / 2, _AXIS - 3)}"]
    rows = chart(lows, highs, scale, height, dots)
    return [
        caption.append(bar, "dim"),
        *(
            Text.assemble((mark.rjust(_AXIS - 1) + "|", "dim"), (row, colour))
            for mark, row in zip(marks, rows, strict=True)
        ),
    ]
