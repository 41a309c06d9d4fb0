"""PV against output, in which a sticking valve draws a box and backlash a parallelogram."""

import numpy as np
from matplotlib.figure import Figure

from autotuner.model import Array
from autotuner.report.charts import canvas
from autotuner.units import format_duration

_CYCLES = 4  # enough to see a shape repeat, and few enough to follow by eye
_CLOSE_UP_ROWS = 200  # the same, for a loop without a cycle


def pv_against_output(time: Array, pv: Array, output: Array, period: float | None, points: int) -> Figure:
    """All the samples as dots, and beside them a short spell joined in order. Every value must be finite."""
    figure, ((whole, close),) = canvas.grid(1, 2, 130, gutter=60)
    # At random, since every n-th sample could fall in step with a cycle.
    some = np.random.default_rng(0).permutation(len(time))[:points]
    # Strokes of no length: a third of the bytes that markers take.
    dots = (np.column_stack([x[some], x[some], np.full(len(some), np.nan)]).ravel() for x in (output, pv))
    whole.plot(*dots, color=canvas.BLUE, linewidth=2, alpha=0.55, solid_capstyle="round", snap=False)
    canvas.title(whole, "PV against output")

    count = round(_CYCLES * period / float(np.median(np.diff(time)))) if period else _CLOSE_UP_ROWS
    rows = _busiest(output, int(np.clip(count, 2, len(time))))
    shown = slice(rows.start, rows.stop, -(-(rows.stop - rows.start) // points))
    close.plot(output[shown], pv[shown], color=canvas.BLUE, linewidth=0.8)
    start, length = time[rows.start], float(np.ptp(time[rows]))
    canvas.title(close, f"Joined in order: {format_duration(length)}, from {format_duration(start)}")
    for axes in (whole, close):
        axes.set(xlabel="output", xmargin=0.05)
    return figure


def _busiest(output: Array, count: int) -> slice:
    """The rows in which the output travels furthest."""
    travel = np.cumsum(np.abs(np.diff(output, prepend=output[0])))
    first = int(np.argmax(travel[count - 1 :] - travel[: len(travel) - count + 1]))
    return slice(first, first + count)
