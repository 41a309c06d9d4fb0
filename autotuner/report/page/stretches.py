"""The section on which stretches of a long record were fitted."""

from collections.abc import Iterator

from autotuner.report.charts import canvas
from autotuner.report.charts.trend import Line, Panel, StageSpan, trend
from autotuner.report.page.parts import Chart, Part, Prose, Table
from autotuner.report.page.source import Source
from autotuner.report.words import Rows
from autotuner.units import format_duration
from autotuner.workflow.long_record import moment

_POINTS = 8000  # a line: a month in steps of ten minutes


def stretches_used(source: Source) -> Iterator[Part]:
    if not (spans := source.run.result.stretches):
        return
    yield Prose(
        "Only the marked stretches were fitted: they hold a setpoint change or a manual move, and so show the "
        "process. The next section shows them end to end, without the effect of an input's jump between two."
    )
    if (data := source.data) is not None:
        stages = [StageSpan(str(number), moment(span[0]), *span) for number, span in enumerate(spans, start=1)]
        sides = (data.output_names, data.outputs, canvas.BLUE), (data.input_names, data.inputs, canvas.GREEN)
        panels = [
            Panel(name, [Line(data.time, values, colour)], shaded=spans)
            for names, columns, colour in sides
            for name, values in zip(names, columns.T, strict=True)
        ]
        figure, known = trend(panels, (data.time[0], data.time[-1]), _POINTS, stages)
        legend = [("blue", "measured"), ("green", "input"), ("area", "fitted")]
        yield Chart([source.inline(figure, "The whole record", known)], legend=legend, zooms=True, stages=stages)
    rows: Rows = [("stretch", "from", "to", "length")]
    rows += [(str(k), moment(a), moment(b), format_duration(b - a)) for k, (a, b) in enumerate(spans, start=1)]
    yield Table(rows, look="narrow small", note="Days, hours and minutes from the first row.")
