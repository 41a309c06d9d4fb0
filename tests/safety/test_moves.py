import pytest

from autotuner.safety import moves
from autotuner.safety.facts import Kept, Outcome
from autotuner.safety.states import Event
from tests.safety.desk import EDGE, MANUAL, Desk

OUTPUT = "a.manual_output"


def said(write):
    return write and (write.point, write.value)


def test_each_try_waits_longer_than_the_last():
    desk = Desk().write("a.p", 4, lands=False).write("a.p", 4, lands=False)
    assert [moves.is_due(desk.a.settings[0], desk.a, now) for now in (4.9, 5)] == [False, True]


def test_a_try_is_due_whatever_the_rounding():
    desk = Desk().write("a.p", 4, lands=False)
    desk.a.reaction_time = 1e-9
    assert moves.is_due(desk.a.settings[0], desk.a, 0)


def test_a_beat_comes_a_sample_before_a_quarter_of_the_time_out_and_just_before_a_write():
    desk = Desk(heartbeat=True)
    assert moves.beat(desk.own, desk.a, 100) is None
    desk.arm()
    assert [said(moves.beat(desk.own, desk.a, now)) for now in (6.4, 6.5)] == [None, ("a.heartbeat", 2)]
    assert [bool(moves.beat(desk.own, desk.a, now, before_a_write=True)) for now in (0.4, 0.5)] == [False, True]
    assert [said(moves.beat(desk.own, desk.write("a.heartbeat", 30000).a, now)) for now in (7, 8)] == [
        None,
        ("a.heartbeat", 1),
    ]


def test_a_short_time_out_gets_a_beat_at_each_sample_and_no_more():
    desk = Desk(heartbeat=True, heartbeat_timeout="4s").arm()
    assert [bool(moves.beat(desk.own, desk.a, now, before_a_write=True)) for now in (0, 0.1)] == [False, True]


def test_arming_is_repeated_when_it_is_due():
    desk = Desk(heartbeat=True).write("a.heartbeat", 1, lands=False)
    assert [said(moves.arming(desk.a, now)) for now in (2, 2.5)] == [None, ("a.heartbeat", 1)]


def test_a_loop_is_taken_by_a_preload_and_then_its_mode_command():
    desk, writes = Desk(a={"modes": EDGE}, found={"a_manual_output": 5}).happen(Event.TAKE), []
    desk.take_in(Kept(OUTPUT, 40.0))
    for _ in range(24):
        if write := moves.taking(desk.own, desk.a, desk.now):
            writes.append((desk.now, *said(write)))
            desk.send(write)
        desk.look(0.5)
    assert writes == [
        (0, OUTPUT, 40),
        (0.5, "a.request", 0),
        (2, "a.strobe", 0),
        (3.5, "a.strobe", 1),
        (5, "a.strobe", 0),
    ]


@pytest.mark.parametrize("tag", [OUTPUT, "a.mode"])
def test_a_write_that_failed_is_tried_again_when_it_is_due(tag):
    desk = Desk().happen(Event.TAKE)
    desk.take_in(Kept(OUTPUT, 40.0 + (tag == OUTPUT)))
    desk.look(0, a_output=41)
    desk.send(moves.taking(desk.own, desk.a, 0), Outcome.REFUSED, lands=False)
    assert moves.taking(desk.own, desk.a, 2) is None
    assert moves.taking(desk.own, desk.a, 2.5).point == tag


def test_a_loop_in_manual_needs_no_command():
    desk = Desk(found={"a_mode": MANUAL})
    assert moves.taking(desk.own, desk.a, 0) is None


@pytest.mark.parametrize(
    ("mode", "output", "is_preloaded"), [(1, 0.01, True), (1, 0.011, False), (MANUAL, 0, False), (1, 9, True)]
)
def test_a_block_that_copies_its_output_in_auto_needs_no_preload(mode, output, is_preloaded):
    desk = Desk(found={"a_mode": mode, "a_output": output, "a_manual_output": 9 * (output == 9)})
    desk.take_in(Kept(OUTPUT, 41.0))
    assert moves.is_preloaded(desk.own, desk.a) is is_preloaded


@pytest.mark.parametrize(
    ("keys", "at", "target", "step"),
    [
        ({}, 45, 99, 70),
        ({}, 45, 0, 20),
        ({"a": {"max_output_step": 2}}, 45, 60, 47),
        ({"a": {"max_output_step": 2}}, 45, 30, 43),
        ({"steps": {"a_manual_output": 2}}, 44, 49.9, 48),
        ({"steps": {"a_manual_output": 2}}, 44, 38.1, 40),
        ({"steps": {"a_manual_output": 0.1}}, 45, 45.3, 45.3),
        ({"steps": {"a_manual_output": 0.1}}, 45, 44.7, 44.7),
        ({"steps": {"a_manual_output": 10}}, 60.001, 99, 70),
        ({"steps": {"a_manual_output": 10}}, 29.999, 0, 20),
        ({"found": {"a_manual_output": 75, "a_mode": MANUAL}}, 60, 99, 75),
        ({"found": {"a_manual_output": 15, "a_mode": MANUAL}}, 30, 0, 15),
        ({"a": {"max_output_step": 2}}, 80, 40, 78),
        ({"a": {"max_output_step": 2}}, 10, 40, 12),
    ],
)
def test_an_output_goes_toward_its_target_within_its_limits_and_on_its_grid(keys, at, target, step):
    desk = Desk(**keys).hold(at=at)
    assert moves.output_toward(desk.own, desk.a, target) == pytest.approx(step, abs=1e-9)


def test_a_value_is_written_once_and_again_only_when_due():
    desk = Desk()
    slot = desk.a.setpoint
    assert [said(moves.toward(slot, value, desk.a, 0)) for value in (50.0, 51.0)] == [None, ("a.setpoint", 51)]
    desk.write("a.setpoint", 51, lands=False)
    assert [bool(moves.toward(slot, 51.0, desk.a, now)) for now in (2, 2.5)] == [False, True]
    assert said(moves.toward(slot, 50.0, desk.a, 1)) == ("a.setpoint", 50)  # to overtake the one on its way
    assert moves.toward(slot, 50.0, desk.write("a.setpoint", 50, lands=False).a, 100) is None


def test_a_value_that_passes_for_the_resting_one_is_written_as_exactly_that():
    desk = Desk().write("a.setpoint", 51)
    desk.look()
    assert moves.toward(desk.a.setpoint, 49.99996, desk.a, desk.now).value == 50


def test_an_altered_write_is_repeated_at_once_whatever_is_wanted_by_then():
    desk = Desk()
    desk.write("a.setpoint", 54).look(a_setpoint=52)
    assert said(moves.toward(desk.a.setpoint, 48.0, desk.a, desk.now)) == ("a.setpoint", 54)
