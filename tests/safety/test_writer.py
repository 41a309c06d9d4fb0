import asyncio
import os
import re
import time

import pytest

from autotuner.drivers.base import LinkDown, WriteRefused, WriteUncertain
from autotuner.errors import Aborted
from autotuner.safety.facts import Committed, Ending, Happened, Intended, Mark, Marked, Outcome, Withdrawn
from autotuner.safety.journal import unfinished_runs
from autotuner.safety.ownership import Write
from autotuner.safety.slot import Sent
from autotuner.safety.states import Event, State
from autotuner.safety.writer import Blocked
from tests.safety.wired import finish


def on_trial(wired, **keys):
    rig = wired(**keys)
    rig.writer.record(Happened("a", Event.TRY))
    return rig


def write(rig, name="a.p", value=4):
    return finish(rig.writer.write(Write.of(rig.own.slots[name], value), "why"))


def test_a_write_is_in_the_synced_journal_before_it_is_sent(wired, syncs):
    rig, seen = on_trial(wired), []
    assert not rig.journal.path.exists()

    def on_arrival(value):
        seen.extend([syncs[-1].st_size == rig.journal.path.stat().st_size, unfinished_runs(rig.plant)[0].facts()[-1]])
        return value

    rig.plc.answers["a.p"] = iter([on_arrival])
    assert write(rig) is Outcome.ACKNOWLEDGED
    assert (seen, rig.plc.values["a.p"]) == ([True, Intended("a.p", 4)], 4)


def test_a_write_is_audited(wired):
    rig = on_trial(wired, start=100.0)
    rig.plc.time += 1.23456
    write(rig)
    (row,) = rig.audit()
    assert re.fullmatch(r"[-\d]{10}T[:\d]{8}\.\d{3}\+00:00", row.pop("time"))
    assert [*row.values()] == ["1.235", "a.p", "holding:8:float32", "2", "4", "why", "acknowledged"]


def test_a_write_that_the_policy_refuses_is_neither_journalled_nor_sent(wired):
    rig = on_trial(wired)
    with pytest.raises(Blocked) as raised:
        write(rig, value=4.5)
    assert str(raised.value) == "a.p: 4.5 was not written, since it is not among what was confirmed."
    assert rig.audit()[0]["outcome"] == "blocked by the gate: it is not among what was confirmed"
    assert (rig.plc.writes, rig.journal.path.exists()) == ([], False)


@pytest.mark.parametrize(
    ("error", "outcome"),
    [
        (WriteRefused("no"), Outcome.REFUSED),
        (WriteUncertain("no"), Outcome.UNCERTAIN),
        (LinkDown("no"), Outcome.NOT_SENT),
    ],
)
def test_each_way_in_which_a_write_fails(wired, syncs, error, outcome):
    rig = on_trial(wired)
    rig.plc.answers["a.p"] = iter([error])
    assert write(rig) is outcome
    assert (rig.audit()[0]["outcome"], rig.writer.problems) == (f"{outcome}: no", {"a.p": "no"})
    assert rig.own.slots["a.p"].awaits(4.0) is (outcome is Outcome.UNCERTAIN)
    # A recovery must not take an operator's change for a write that cannot have landed.
    last = Intended("a.p", 4) if outcome is Outcome.UNCERTAIN else Withdrawn("a.p")
    assert (unfinished_runs(rig.plant)[0].facts()[-1], syncs[-1].st_size) == (last, rig.journal.path.stat().st_size)
    write(rig)
    assert rig.writer.problems == {"a.p": ""}


@pytest.mark.parametrize(
    ("keys", "window"),
    [({}, 6), ({"sample_time": "2s", "a": {"scan_time": "1s"}}, 10), ({"a": {"scan_time": "4s"}}, 20)],
)
def test_a_cancelled_write_may_land_for_three_time_outs_five_samples_or_five_scans(wired, keys, window):
    rig = on_trial(wired, start=100.0, **keys)
    rig.plc.answers["a.p"] = iter([asyncio.CancelledError()])
    with pytest.raises(asyncio.CancelledError):
        write(rig)
    assert (rig.own.slots["a.p"].pending, rig.audit()[0]["outcome"]) == ([Sent(4, 100 + window, False)], "uncertain")


def test_a_full_disk_stops_every_step_forward_and_none_back(wired, monkeypatch):
    rig = on_trial(wired)
    write(rig), rig.sample()
    monkeypatch.setattr(os, "write", lambda *_: 0)
    for step in (lambda: write(rig, "a.i", 10), lambda: rig.writer.record(Committed("applied"))):
        with pytest.raises(Aborted, match="cannot write the journal"):
            step()
    rig.supervisor.take_in([Ending(), Happened("a", Event.RETURN)])
    assert (rig.a.state, rig.own.committed) == (State.BEING_RETURNED, None)
    write(rig, "a.p", 2)
    assert [one[1:] for one in rig.plc.writes] == [("a.p", 4), ("a.p", 2)]


@pytest.mark.parametrize(
    ("sample_time", "clock", "is_hurried"),
    [("250ms", {}, False), ("240ms", {}, True), ("1s", {"speed": 5}, True), ("1s", {"waits_for_us": True}, True)],
)
def test_only_a_fast_loops_repeated_moves_may_wait_for_the_next_sync(
    wired, syncs, monkeypatch, sample_time, clock, is_hurried
):
    rig = wired(sample_time=sample_time)
    vars(rig.plc).update(clock)
    monkeypatch.setattr(time, "monotonic", lambda: 1000.0)

    def is_synced(fact):
        before = len(syncs)
        rig.writer.record(fact)
        return len(syncs) > before

    facts = [Intended(name, 45.0) for name in ("a.p", "a.manual_output", "a.setpoint")]
    assert [is_synced(fact) for fact in facts * 2] == [True] * 4 + [not is_hurried] * 2
    assert (is_synced(Marked("a", Mark.TRACKS)), is_synced(Committed("applied"))) == (False, True)
