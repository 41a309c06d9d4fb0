"""One tag that we may write, or a loop's mode: what it should end at, what it holds, and our writes on their way."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from autotuner.plant.plant import Precision
from autotuner.safety.facts import Outcome, Value
from autotuner.safety.states import Kind

# A value that our write turns into this many times in a row is the PLC's doing, and no person's.
PROOF_OF_CLAMP = 3


class Sent(NamedTuple):
    """A write that may yet show. Even an acknowledged one may: some servers only queue it."""

    value: Value
    until: float
    acknowledged: bool


@dataclass(eq=False)
class Slot:
    name: str
    kind: Kind
    found: Value
    precision: Precision = field(default_factory=Precision)

    def __post_init__(self) -> None:
        self.rest = self.found  # where it is to be left
        self.shown = self.found
        self.written = self.found  # our latest write
        self.pending: list[Sent] = []
        self.unheeded = False  # a write away from rest has not shown, and may lie in wait in a command register
        self._was_unheeded = False
        self.altered: list[float] = []  # what has shown in place of `probe`
        self.probe = self.found
        self.overwritten: float | None = None  # a doubt that the run ended without settling
        self.stray = False
        self.is_ending = False
        self.reached: tuple[float, float] | None = None  # the range of our values that the PLC has held
        self.attempts = 0  # writes since one last showed
        self.first_attempt = self.last_attempt = -math.inf

    def same(self, a: Value, b: Value) -> bool:
        if isinstance(a, float) and isinstance(b, float):
            return self.precision.same(a, b)
        return a == b

    def holds(self, value: Value) -> bool:
        return self.same(self.shown, value)

    def awaits(self, value: Value) -> bool:
        return any(self.same(value, sent.value) for sent in self.pending)

    @property
    def doubt(self) -> float | None:
        """A value that may be a clamp's or a person's. Writing ours again tells which."""
        return self.altered[0] if len(self.altered) == 1 and self.attempts < PROOF_OF_CLAMP else None

    def intend(self, value: Value) -> None:
        """Until its outcome is known, as after a crash, the write may show at the next look."""
        self.pending.append(Sent(value, -math.inf, acknowledged=True))
        self.written, self._was_unheeded = value, self.unheeded
        self.unheeded |= not self.same(value, self.rest)

    def withdraw(self) -> None:
        del self.pending[-1:]  # a full disk may have lost the intention
        self.unheeded = self._was_unheeded

    def answer(self, outcome: Outcome, now: float, until: float) -> None:
        """How the write that was last intended went."""
        if outcome.may_have_landed:
            value, acknowledged = self.pending.pop().value, outcome is Outcome.ACKNOWLEDGED
            self.pending.append(Sent(value, until, acknowledged))
            self.unheeded &= not (acknowledged and self.same(value, self.rest))
        self.count_attempt(outcome, now)

    def count_attempt(self, outcome: Outcome, now: float) -> None:
        if not self.attempts:
            self.first_attempt = now
        self.attempts += outcome is not Outcome.NOT_SENT
        self.last_attempt = now

    def show(self, value: Value) -> None:
        """Acknowledged writes arrive in order. One that timed out may be overtaken, and so stays in doubt."""
        landed = next((k for k, sent in enumerate(self.pending) if self.same(value, sent.value)), None)
        self.shown, self.stray = value, False
        if landed is None:
            return
        self.pending = [sent for k, sent in enumerate(self.pending) if k > landed or not sent.acknowledged]
        self.unheeded &= not self.same(value, self.written)
        self.attempts, self.altered = 0, []
        if isinstance(value, float):
            low, high = self.reached or (value, value)
            self.reached = min(low, value), max(high, value)

    def alter(self, value: float) -> None:
        self.shown, self.probe = value, self.written
        self.altered.append(value)

    def keep(self, value: Value) -> None:
        self.rest, self.unheeded, self.stray, self.attempts, self.altered = value, False, False, 0, []

    def end(self) -> None:
        """The way back starts with a clean count."""
        self.overwritten, self.altered, self.attempts, self.is_ending = self.doubt, [], 0, True

    def expire(self, now: float) -> None:
        """After a look at the tag."""
        self.pending = [sent for sent in self.pending if sent.until > now]
