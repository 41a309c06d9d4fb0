"""A run folder's files, each read once and only if a section asks for it."""

from functools import cached_property

from autotuner.model import Model
from autotuner.plant.plant import Plant
from autotuner.recording import ProcessData, Recording
from autotuner.report.charts.responses import Scale
from autotuner.report.charts.svg import Inliner
from autotuner.workflow.run_folder import Run


class _ReadOnce(Run):
    """A day's recording takes seconds to read, and three sections need it."""

    def __init__(self, run: Run) -> None:
        super().__init__(run.folder, run.result)
        self._recordings: dict[str, Recording | None] = {}

    def recording(self, name: str = "recording.csv") -> Recording | None:
        if name not in self._recordings:
            self._recordings[name] = super().recording(name)
        return self._recordings[name]


class Source:
    def __init__(self, run: Run) -> None:
        self.run, self.result = _ReadOnce(run), run.result.to_json()
        self.inline = Inliner()

    @cached_property
    def plant(self) -> Plant | None:
        return self.run.plant() if self.run.has_plant else None

    @cached_property
    def models(self) -> tuple[Model, ...]:
        return self.run.models()

    @cached_property
    def data(self) -> ProcessData | None:
        return self.run.data()

    def scale(self, name: str) -> Scale:
        if self.plant is None:
            return Scale()
        loop = self.plant.loop(name)
        units = loop.table.pv_unit or Scale.pv_unit, loop.table.output_unit or Scale.output_unit
        return Scale(*units, loop.pv_width / 100, loop.output_width / 100)
