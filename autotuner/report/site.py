"""The page of `assess --report`: a site's loops, worst first, each with its charts."""

from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from autotuner.health import Diagnosis
from autotuner.report.charts import canvas
from autotuner.report.charts.pv_against_output import pv_against_output
from autotuner.report.charts.svg import Inliner
from autotuner.report.charts.trend import Line, Panel, spells, trend
from autotuner.report.document import section_of, write_page
from autotuner.report.history_table import health_rows, usage_rows
from autotuner.report.page.parts import Bullets, Chart, Part, Prose, Table
from autotuner.upkeep.site import Site, SiteLoop

_TONES: dict[Diagnosis, str] = {
    "stiction": "bad",
    "too-tight": "bad",
    "oscillating": "bad",
    "unresponsive": "caution",
    "saturated": "caution",
    "sluggish": "caution",
    "manual": "caution",
    "unknown": "open",
    "healthy": "good",
}
_PAGE_POINTS = 100_000  # of each signal, shared by the loops: about 7 MB in all
_LINE_POINTS = 600, 4000  # fewer would not fill the chart's width; more only serve a deep zoom


def write_site_page(path: Path, site: Site, progress: Callable[[float], None]) -> None:
    loops, inline, sections = site.ranked, Inliner(), []
    healths, points = [loop.health for loop in loops], int(np.clip(_PAGE_POINTS // len(loops), *_LINE_POINTS))
    with canvas.drawing():
        for rank, loop in enumerate(loops, start=1):
            sections.append(section_of(f"loop-{rank}", loop.health.loop, _parts(loop, inline, points)))
            progress(rank / len(loops))
    write_page(
        path,
        "site.html.j2",
        site=site,
        sections=sections,
        figures=[row[2:] for row in health_rows(healths)],
        counts=Counter(health.verdict for health in healths),
        tones=_TONES,
        written=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )


def _parts(loop: SiteLoop, inline: Inliner, points: int) -> Iterator[Part]:
    health, recording, k = loop.health, loop.file.recording, loop.column
    yield Prose(health.advice)
    pairs = zip(health_rows([health]), usage_rows([health]), strict=True)
    yield Table([(*verdict[1:], *usage[1:]) for verdict, usage in pairs], look="small")

    time, pv, output = recording.time, recording.pv[:, k], recording.output[:, k]
    if (known := np.isfinite(pv) & np.isfinite(output)).sum() < 2:
        yield Prose("There are too few good values to draw.", "missing")
        return
    # A PV that is logged less often than its neighbours has rows without a value, which are no gaps.
    measured = Line(time[np.isfinite(pv)], pv[np.isfinite(pv)], canvas.BLUE)
    panels = [
        Panel("PV", [measured, Line(time, recording.setpoint[:, k], canvas.INK, 0.7, held=True)]),
        Panel("Output", [Line(time, output, canvas.GREEN, held=True)], shaded=spells(time, ~recording.auto[:, k])),
    ]
    figure, zoom = trend(panels, (time[0], time[-1]), points, height=64)
    legend = [("blue", "PV"), ("ink", "setpoint"), ("green", "output"), ("area", "in manual")]
    yield Chart([inline(figure, f"Trend of {health.loop}", zoom)], legend=legend, zooms=True)
    figure = pv_against_output(time[known], pv[known], output[known], health.period, points)
    yield Chart([inline(figure, f"PV against output of {health.loop}")])
    if health.notes:
        yield Bullets(health.notes, "note")
