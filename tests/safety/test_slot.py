import math

import pytest

from autotuner.plant.plant import Precision
from autotuner.safety.facts import Outcome
from autotuner.safety.slot import Sent, Slot
from autotuner.safety.states import Kind

ACKNOWLEDGED, REFUSED, NOT_SENT, UNCERTAIN = Outcome


def slot_after(*writes, step=0.0):
    """Found at 1. Each write is a value, or a value and its outcome, sent a second after the last."""
    slot = Slot("a.p", Kind.SETTING, 1.0, Precision(step))
    for now, write in enumerate(writes):
        value, outcome = write if isinstance(write, tuple) else (write, ACKNOWLEDGED)
        slot.intend(value)
        if not outcome.may_have_landed:
            slot.withdraw()
        slot.answer(outcome, now, now + 6)
    return slot


def test_a_new_slot_is_at_rest_with_nothing_under_way():
    assert vars(slot_after()) == {
        **{"name": "a.p", "kind": Kind.SETTING, "precision": Precision(), "pending": [], "altered": [], "attempts": 0},
        **dict.fromkeys(("found", "rest", "shown", "written", "probe"), 1.0),
        **dict.fromkeys(("unheeded", "_was_unheeded", "stray", "is_ending"), False),
        **{"overwritten": None, "reached": None, "first_attempt": -math.inf, "last_attempt": -math.inf},
    }


def test_a_write_that_was_not_sent_leaves_the_one_before_it_on_its_way():
    assert slot_after(2.0, (3.0, NOT_SENT)).pending == [Sent(2.0, 6, True)]


def test_values_are_the_same_if_the_register_holds_them_alike():
    slot = slot_after(step=1.0)
    assert [slot.holds(value) for value in (1.4, 1.6, None, "auto")] == [True, False, False, False]
    assert slot.same("auto", "auto")


def test_a_write_with_no_known_outcome_may_show_at_the_next_look_only():
    slot = slot_after()
    slot.intend(2.0)
    assert (slot.pending, slot.written) == ([Sent(2.0, -math.inf, True)], 2.0)
    slot.expire(0)
    assert not slot.awaits(2.0)


@pytest.mark.parametrize(
    ("outcome", "pending", "attempts"),
    [
        (ACKNOWLEDGED, [Sent(2.0, 6, True)], 1),
        (UNCERTAIN, [Sent(2.0, 6, False)], 1),
        (REFUSED, [], 1),
        (NOT_SENT, [], 0),
    ],
)
def test_only_a_write_that_may_have_landed_is_awaited(outcome, pending, attempts):
    slot = slot_after((2.0, outcome))
    assert (slot.pending, slot.unheeded, slot.attempts) == (pending, bool(pending), attempts)


def test_a_write_is_awaited_until_its_time_is_up():
    slot = slot_after(2.0, 3.0)
    slot.expire(6)
    assert (slot.awaits(2.0), slot.awaits(3.0)) == (False, True)
    assert (slot.attempts, slot.first_attempt, slot.last_attempt) == (2, 0, 1)


@pytest.mark.parametrize(("outcome", "unheeded"), [(ACKNOWLEDGED, False), (UNCERTAIN, True), (REFUSED, True)])
def test_only_an_acknowledged_write_of_the_resting_value_cancels_one_that_lies_in_wait(outcome, unheeded):
    assert slot_after(2.0, (1.0, outcome)).unheeded is unheeded
    assert not slot_after((1.0, outcome)).unheeded


def test_a_write_that_shows_settles_the_acknowledged_ones_before_it():
    slot = slot_after(2.0, (3.0, UNCERTAIN), 4.0, 5.0)
    slot.show(4.0)
    assert ([sent.value for sent in slot.pending], slot.unheeded, slot.attempts) == ([3.0, 5.0], True, 0)
    slot.show(5.0)
    assert (slot.unheeded, slot.reached) == (False, (4.0, 5.0))
    slot.show(3.0)
    assert (slot.unheeded, slot.reached) == (False, (3.0, 5.0))


def test_a_value_that_was_not_written_settles_nothing():
    slot = slot_after(2.0)
    slot.stray = True
    slot.show(7.0)
    assert (slot.shown, slot.stray, slot.awaits(2.0), slot.attempts, slot.reached) == (7.0, False, True, 1, None)


def test_an_altered_value_is_in_doubt_until_it_has_come_three_times():
    slot = slot_after(2.0, 2.0)
    slot.alter(1.5)
    assert (slot.shown, slot.probe, slot.doubt) == (1.5, 2.0, 1.5)
    slot.count_attempt(ACKNOWLEDGED, 3)
    assert slot.doubt is None
    slot.show(2.0)
    assert slot.altered == []


def test_a_value_that_is_altered_in_two_ways_is_a_ramp_and_no_persons():
    slot = slot_after(2.0)
    slot.alter(1.2)
    slot.alter(1.4)
    assert slot.doubt is None


def test_keeping_a_value_or_ending_starts_a_clean_count():
    kept, ended = slot_after(2.0), slot_after(2.0)
    kept.alter(1.5), ended.alter(1.5)
    kept.stray = True
    kept.keep(1.5), ended.end()
    assert (kept.rest, kept.unheeded, kept.stray, kept.attempts, kept.altered) == (1.5, False, False, 0, [])
    assert (ended.overwritten, ended.altered, ended.attempts, ended.is_ending) == (1.5, [], 0, True)
