"""The gate: the only code that writes to a plant. Each write passes the policy, then the journal, and is audited."""

import math
from datetime import UTC, datetime
from pathlib import Path

from autotuner.drivers.base import LinkDown, WriteRefused, WriteUncertain
from autotuner.errors import Aborted
from autotuner.files.table_log import TableLog
from autotuner.plant.link import Link
from autotuner.safety.facts import Committed, Fact, Intended, Outcome, Withdrawn
from autotuner.safety.journal import Journal
from autotuner.safety.ownership import Ownership, Write
from autotuner.safety.policy import refusal
from autotuner.safety.states import Kind

AUDIT_COLUMNS = ("time", "plant_time", "tag", "address", "old", "new", "reason", "outcome")

# A loop that is sampled faster than this, in real time, cannot wait for the disk at each move.
SYNC_INTERVAL = 0.25


class Blocked(Aborted):
    pass


class Writer:
    def __init__(self, link: Link, own: Ownership, journal: Journal, audit_path: Path, started: float) -> None:
        self.audit = TableLog(audit_path, AUDIT_COLUMNS)
        self.problems: dict[str, str] = {}  # by slot: why its last write failed
        self._link, self._own, self.journal, self._started = link, own, journal, started

    @property
    def late_window(self) -> float:
        """For how long a write can sit in a gateway, or in a busy server's queue."""
        return max(5 * self._link.plant.sample_time, 3 * self._link.timeout)

    def record(self, fact: Fact) -> None:
        """A fact is true whether or not the disk takes it. Only a step forward has to wait for the disk."""
        binding = isinstance(fact, Intended | Committed)
        try:
            self.journal.add(fact, starts=binding, within=self._sync_delay(fact))
        except Aborted:
            if binding and not self._own.ending:
                raise
        self._own.take_in(fact)

    def _sync_delay(self, fact: Fact) -> float:
        if not isinstance(fact, Intended | Withdrawn | Committed):
            return math.inf
        clock, own = self._link.clock, self._own
        is_repeat = isinstance(fact, Intended) and fact.slot in own.written
        is_move = isinstance(fact, Intended) and own.slots[fact.slot].kind in (Kind.OUTPUT, Kind.SETPOINT)
        hurried = clock.waits_for_us or own.plant.sample_time / clock.speed < SYNC_INTERVAL
        return SYNC_INTERVAL if is_repeat and is_move and hurried else 0.0

    async def write(self, write: Write, reason: str) -> Outcome:
        """Raises Blocked, or Aborted if the journal cannot be written."""
        link, own, point = self._link, self._own, self._link.plant.points[write.point]
        record, now = own.owners[write.slot.name], link.clock.now()
        when = datetime.now(UTC).isoformat(timespec="milliseconds"), round(now - self._started, 3)
        row = (
            *when,
            write.point,
            point.tag.address,
            own.snapshot.values.get(write.point, math.nan),
            write.value,
            reason,
        )
        if why := refusal(write, own, now, link.longest_gap):
            self.audit.add((*row, f"blocked by the gate: {why}"))
            raise Blocked(f"{write.point}: {write.value:g} was not written, since {why}.")
        if intent := record.intent(write):
            self.record(intent)
        # If the task is cancelled in mid-write, the value may land all the same.
        outcome, problem = Outcome.UNCERTAIN, ""
        try:
            await link.drivers[point.connection].write(point.tag, write.value)
            outcome = Outcome.ACKNOWLEDGED
        except WriteRefused as error:
            outcome, problem = Outcome.REFUSED, str(error)
        except WriteUncertain as error:
            problem = str(error)
        except LinkDown as error:
            outcome, problem = Outcome.NOT_SENT, str(error)
        finally:
            self.problems[write.slot.name] = problem
            self.audit.add((*row, f"{outcome}: {problem}" if problem else outcome))
            if intent and not outcome.may_have_landed:
                self.record(Withdrawn(intent.slot))
            until = link.clock.now() + max(self.late_window, 2 * record.reaction_time)
            record.sent(write, intent is not None, outcome, link.clock.now(), until)
        return outcome
