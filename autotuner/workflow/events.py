"""What a job tells whoever follows it: the terminal, the service's log, or any other subscriber."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from autotuner.experiments.messages import Baseline, Progress
from autotuner.plant.link import Snapshot
from autotuner.plant.plant import Plant
from autotuner.workflow.result import Result


class RunEvent:
    """A subscriber gets every kind, and passes over those that it has no use for."""


@dataclass(frozen=True)
class SamplingStarted(RunEvent):
    plant: Plant


@dataclass(frozen=True)
class StageChanged(RunEvent):
    """Comes just before the first sample of each stage."""

    elapsed: float
    progress: Progress


@dataclass(frozen=True)
class BaselineTaken(RunEvent):
    """Comes before the first write."""

    loops: Sequence[Baseline]


@dataclass(frozen=True)
class Sampled(RunEvent):
    """The snapshot's time and progress.ends_at are on the plant's clock."""

    snapshot: Snapshot
    elapsed: float
    progress: Progress


@dataclass(frozen=True)
class Working(RunEvent):
    """Nothing is sampled meanwhile."""

    task: str
    share: float | None = None  # that is done, where that is known


@dataclass(frozen=True)
class Warned(RunEvent):
    """A run's result has gained this warning."""

    text: str


@dataclass(frozen=True)
class Proposed(RunEvent):
    """There are new settings to look at."""

    result: Result


Subscriber = Callable[[RunEvent], object]


class EventStream:
    """A subscriber is called in the thread that emits, perhaps between two samples. It must neither block nor raise."""

    def __init__(self, *subscribers: Subscriber) -> None:
        self._subscribers = [*subscribers]

    def subscribe(self, subscriber: Subscriber) -> None:
        self._subscribers.append(subscriber)

    def emit(self, event: RunEvent) -> None:
        for subscriber in self._subscribers:
            subscriber(event)
