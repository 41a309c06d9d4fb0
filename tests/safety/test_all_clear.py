import math

import pytest

from autotuner.plant.limits import Limit
from autotuner.plant.plant import TRIPPED
from autotuner.safety.all_clear import Course, Findings, found_and_now, loop_findings, unreadable, value_findings
from autotuner.safety.facts import Committed, Kept, Mark, Marked
from autotuner.safety.ownership import Mandate
from autotuner.safety.states import Event
from tests.safety.desk import AUTO, CASCADE, EDGE, MANUAL, Desk

NAN = math.nan
LIMIT = Limit("w", "w.value", "w: it", "bar", 0.0, 10.0)
AT = "on modbus://127.0.0.1:5020)"


def course(*values, found=4.0, limit=LIMIT):
    one = Course(limit, found)
    for value in values:
        one.add(value)
    return one


def attention(desk, failed=()):
    return loop_findings(desk.own, failed).attention


def test_findings_of_either_kind_stand_against_an_all_clear():
    assert [bool(x) for x in (Findings(), Findings(["x"]), Findings([], ["x"]))] == [False, True, True]


@pytest.mark.parametrize(("value", "is_outside"), [(-0.1, True), (0, False), (10, False), (10.1, True)])
def test_a_value_on_its_limit_is_inside(value, is_outside):
    assert course(value, NAN).is_outside is is_outside


@pytest.mark.parametrize(("value", "share"), [(7, 0.5), (4.3, 0.05), (1, 0.75), (4, 0)])
def test_with_few_samples_a_value_is_taken_to_be_going_on(value, share):
    assert course(value).outward_share == pytest.approx(share)


def test_a_value_that_would_only_just_touch_its_limit_has_stopped():
    limit = Limit("w", "w.value", "w: it", "", 0.0, 2100.0)
    assert course(*range(80, 101), found=0, limit=limit).outward_share == 0


def test_a_value_that_was_found_on_its_limit_has_no_way_to_go():
    assert course(11, found=10).outward_share == 0


def test_a_value_that_has_turned_or_stopped_is_not_on_its_way_out():
    assert course(*[9] * 13, 7).outward_share == 0.5
    assert course(*[9] * 14, 7).outward_share == 0
    assert course(*[7] * 64).outward_share == 0
    assert course(*[7] * 63).outward_share == 0.5
    assert len(course(*[7] * 99)._values) == 64


@pytest.mark.parametrize("window", [2, 8, 32])
@pytest.mark.parametrize(("errors", "share"), [(3.05, 0.5), (2.95, 0)])
def test_a_movement_counts_from_three_standard_errors(window, errors, share):
    """Values that alternate by 0.2 have second differences of 0.4, as has white noise of this deviation."""
    deviation = 0.4 / 0.6745 / math.sqrt(6)
    step = errors * deviation * math.sqrt(2 / window)
    values = [6.9 + 0.1 * (-1) ** (k + 1) - step * (k < 64 - window) for k in range(64)]
    assert course(*values).outward_share == pytest.approx(share)


def test_a_value_past_its_limit_or_over_halfway_there_is_said():
    courses = [course(value) for value in (10.5, -1, 7.01, 1.9, 7)]
    assert value_findings(Desk().own, courses) == [
        "w: it is 10.5 bar, past its limit of 10.",
        "w: it is -1 bar, past its limit of 0.",
        "w: it is 7.01 bar, and still heading for its limit of 10.",
        "w: it is 1.9 bar, and still heading for its limit of 0.",
    ]


def test_what_cannot_be_read_is_said():
    desk = Desk()
    desk.look(a_mode=NAN, b_p=NAN, w_value=NAN, a_pv=NAN, permit=NAN)
    assert unreadable(desk.own, [course()]) == ["a.mode", "b.p", "w.value"]
    assert value_findings(desk.own, [course()]) == ["These cannot be read: a.mode, b.p, w.value."]
    desk.look(b_i=NAN)
    assert value_findings(desk.own, [course()]) == ["These cannot be read: a.mode, b.p, b.i and 1 more."]
    assert attention(desk) == []


def returned_from(output, now, **keys):
    desk = Desk(**keys).hold()
    desk.look(a_output=output)
    desk.end().look(a_mode=AUTO, a_output=now)
    return desk


@pytest.mark.parametrize(
    ("left_at", "now", "is_said"),
    [(40.09, 90, False), (40.11, 40.11, True), (41, 41.09, True), (41, 41.11, False), (0, 37, False), (0, 36.9, True)],
)
def test_an_output_that_did_not_come_back_with_its_manual_value(left_at, now, is_said):
    said = f"a: the output is {now:.4g}, and was 40 before the test. "
    said += "Look for an interlock, a clamp or tracking in the PLC."
    assert value_findings(returned_from(left_at, now).own, []) == [said] * is_said


@pytest.mark.parametrize(("left_at", "now", "is_said"), [(40.5, 40.5, False), (41, 41.5, True)])
def test_an_output_may_be_off_by_its_error_and_no_more(left_at, now, is_said):
    desk = returned_from(left_at, now)
    desk.a.output_error, desk.a.sight.longest_pause = 0.5, math.inf
    assert bool(value_findings(desk.own, [])) is is_said


def test_it_may_be_where_it_was_or_where_the_register_could_hold_it():
    for output in (40, 41):
        assert value_findings(returned_from(output, output, found={"a_manual_output": 41}).own, []) == []


def test_a_block_that_ignores_its_manual_value_is_named():
    desk = Desk().happen(Event.TAKE)
    desk.take_in(Marked("a", Mark.IGNORES_MANUAL))
    desk.look(a_output=1)
    assert value_findings(desk.own, []) == [
        "a: the output is 1, and was 40 before the test. "
        "In manual it did not follow the manual value: that tag's address may be wrong, or the block may ignore it."
    ]


def test_the_output_of_an_operators_loop_or_of_one_that_was_never_taken_is_not_ours_to_judge():
    untaken = Desk(found={"a_mode": MANUAL})
    untaken.look(a_output=0)
    assert value_findings(untaken.own, []) == value_findings(returned_from(0, 0).happen(Event.OPERATOR).own, []) == []


@pytest.mark.parametrize(
    ("keys", "new", "now", "is_said"),
    [
        ({}, {"a_setpoint": 52}, {"a_output": 39.4}, True),
        ({}, {"a_p": 4}, {"a_output": 39.4}, True),
        ({}, {"a_setpoint": 52}, {"a_output": 40.5}, False),
        ({}, {"a_setpoint": 52}, {"a_output": 39.4, "a_pv": 51}, False),
        ({}, {"b_p": 5}, {"a_output": 39.4}, False),
        ({"found": {"a_mode": MANUAL}}, {"a_p": 4}, {"a_output": 39.4}, False),
        ({"mandate": Mandate(is_rollback=True)}, {"a_p": 4}, {"a_output": 39.4}, False),
    ],
)
def test_an_output_that_winds_with_no_answer_from_pv(keys, new, now, is_said):
    desk = Desk(**keys).trial(**new)
    desk.look(**now)
    said = "a: PV has not changed at all while the output went from 40 to 39.4. "
    said += "The sensor may be frozen, or the valve stuck."
    assert value_findings(desk.own, []) == [said] * is_said


def test_even_if_it_has_wound_back_through_where_it_was_but_not_for_our_moves_in_manual():
    desk = Desk().trial(a_p=4)
    desk.look(a_output=39), desk.look(a_output=41), desk.look(a_output=40)
    assert "went from 40 to 39." in value_findings(desk.own, [])[0]
    desk.write("a.mode", "manual").look()
    assert value_findings(desk.own, []) == []
    desk = Desk().happen(Event.TAKE).write("a.mode", "manual")
    desk.look(a_output=44), desk.look(a_output=40), desk.end().look(a_mode=AUTO)
    assert value_findings(desk.own, []) == []


def test_nor_is_an_output_ours_to_judge_after_a_restart_or_while_it_is_still_owed():
    assert value_findings(returned_from(0, 0).happen(Event.RESTART).own, []) == []
    assert value_findings(Desk().hold(at=45).end().own, []) == []
    assert value_findings(returned_from(0, 0).happen(Event.ABSENCE).own, [])


def test_a_switch_that_has_tripped_needs_no_disarming_by_hand():
    desk = Desk(heartbeat=True).arm().trial(a_p=TRIPPED)
    desk.look(a_heartbeat=TRIPPED)
    assert [line.split()[0] for line in loop_findings(desk.end().own, ()).by_hand] == ["a.p"]


def test_a_slave_is_to_go_back_by_hand_only_with_its_setpoint_inside_its_limits():
    (line,) = loop_findings(Desk(found={"a_mode": CASCADE}).hold().end().own, ()).by_hand
    assert line.startswith("a.mode = 2, for cascade, once the setpoint is inside its limits  (")


def test_an_operator_is_told_of_a_setpoint_that_is_still_ours():
    desk = Desk().trial(a_setpoint=52)
    assert attention(desk) == []
    desk.look(a_mode=MANUAL)
    assert attention(desk)[1:] == ["a: its setpoint is still that of our test. It was found at 50."]
    desk.look(a_setpoint=53)
    assert attention(desk)[1:] == []


def test_settings_that_ring_are_said():
    desk = Desk()
    desk.take_in(Marked("a", Mark.RINGS))
    assert attention(desk) == [
        "a: on the model, the settings that it now has are unstable or nearly so. Check its P, I and D."
    ]


@pytest.mark.parametrize(("slope", "share"), [(0.00151, 0.5), (0.00149, 0)])
def test_a_value_that_would_need_2000_samples_to_get_there_has_stopped(slope, share):
    assert course(*(7 - slope * k for k in range(20, -1, -1))).outward_share == share
    assert course(*(2 + slope * k / 1.5 for k in range(20, -1, -1))).outward_share == share


def test_a_plant_as_it_was_found_has_no_findings():
    assert loop_findings(returned_from(40, 45).own, ()) == Findings()


@pytest.mark.parametrize(
    ("keys", "now", "differs"),
    [
        ({}, {"a.mode": MANUAL}, True),
        ({}, {"a.setpoint": 51.0}, True),
        ({}, {"a.i": 31.0}, True),
        ({}, {"a.manual_output": 41.0, "a.p": NAN}, False),
        ({"found": {"a_mode": MANUAL}}, {"a.manual_output": 41.0}, True),
        ({"found": {"a_mode": MANUAL}}, {"a.setpoint": 51.0}, True),
        ({"found": {"a_mode": CASCADE}}, {"a.setpoint": 51.0}, False),
        ({"a": {"setpoint_tracks_pv": True}}, {"a.setpoint": 51.0}, True),
        ({"a": {"setpoint_tracks_pv": True}, "found": {"a_mode": MANUAL}}, {"a.setpoint": 51.0}, False),
    ],
)
def test_the_reading_itself_counts_whatever_we_believe(keys, now, differs):
    desk = Desk(**keys)
    desk.own.snapshot.values.update(now)
    assert attention(desk) == ["a is not as it was found."] * differs


def test_what_is_still_owed_is_listed_to_be_set_by_hand():
    tags = {"p": {"address": "holding:60:uint16", "scale": 0.01, "offset": 0.5}}
    desk = Desk(heartbeat=True, a={"modes": EDGE}, b={"tags": tags}).arm("b").hold(at=45).trial(b_p=5).end()
    assert loop_findings(desk.own, ()) == Findings(
        [],
        [
            f"b.p = 2, which is 150 in the register  (holding:60:uint16 {AT}",
            f"a.manual_output = 40  (holding:6:float32 {AT}",
            f"a.request = 1, for auto  (holding:18:float32 {AT}",
            *(f"a.strobe = {value}, for auto  (holding:20:float32 {AT}" for value in (0, 1, 0)),
            f"b.heartbeat = 0, to disarm the dead-man switch  (holding:116:float32 {AT}",
        ],
    )


def test_a_restart_is_always_said_and_an_absence_if_anything_is_owed():
    said = "a: a cleared heartbeat points to a restart or a download of the PLC{}. Nothing more was written."
    assert attention(Desk(dead_man=2).happen(Event.RESTART)) == [said.format("")]
    assert attention(Desk().happen(Event.RESTART)) == [said.format(", or to a dead-man trip and then an operator")]
    assert attention(Desk().hold().end().happen(Event.ABSENCE).happen(Event.ABSENCE, loop="b")) == [
        "a: the plant may have moved on since the run last saw it, so nothing more was written."
    ]


def test_a_failed_sensor_calls_for_a_person():
    assert attention(Desk(found={"a_mode": MANUAL}).happen(Event.SENSOR_FAILS), ["w", "b"]) == [
        "w: its sensor has failed, or the value has stopped dead.",
        "a needs a person: its PV cannot be trusted, and it is in manual.",
        "b needs a person: its PV cannot be trusted, and it is in auto. "
        "Put it in manual now: in auto it will drive its valve to the end.",
    ]


def test_so_does_a_master_that_has_wound_up():
    assert attention(Desk(found={"a_mode": CASCADE}).end().happen(Event.MASTER_WINDS_UP)) == [
        "a is left in manual: its master has taken its setpoint outside pv_limits. "
        "Bring the master's output back, then put a in cascade."
    ]


@pytest.mark.parametrize(
    ("keys", "now", "is_as_found"),
    [
        ({}, {"a_mode": AUTO, "a_manual_output": 45}, True),
        ({}, {"a_mode": AUTO, "a_setpoint": 55}, False),
        ({}, {"a_mode": CASCADE}, False),
        ({"a": {"setpoint_tracks_pv": True}}, {"a_mode": AUTO, "a_setpoint": 55}, False),
        ({"found": {"a_mode": CASCADE}}, {"a_mode": CASCADE, "a_setpoint": 55}, True),
        ({"found": {"a_mode": MANUAL}}, {"a_manual_output": 30}, False),
        ({"found": {"a_mode": MANUAL}}, {"a_manual_output": 40}, True),
        ({"found": {"a_mode": MANUAL}}, {"a_manual_output": 40, "a_setpoint": 55}, False),
        (
            {"found": {"a_mode": MANUAL}, "a": {"setpoint_tracks_pv": True}},
            {"a_manual_output": 40, "a_setpoint": 55},
            True,
        ),
    ],
)
def test_an_operators_loop_needs_no_word_if_they_have_left_it_as_found(keys, now, is_as_found):
    desk = Desk(**keys).hold(at=45)
    desk.look(**now)
    assert attention(desk.end()) == ["a is left to the operator."] * (not is_as_found)


def test_what_may_have_overwritten_a_person_is_said():
    desk = Desk().hold()
    desk.write("a.manual_output", 45).look(a_manual_output=42.5)
    desk.take_in(Marked("a", Mark.ASKED_AGAIN))
    overwritten = "a.manual_output read 42.5 just after we wrote it. If a person set that, it has been overwritten."
    assert attention(desk.end()) == [overwritten]
    desk.look(a_mode=AUTO)
    twice = "a had to be put in auto twice. If an operator selected manual just then, that was overridden."
    assert attention(desk) == [twice, overwritten]


def test_one_changed_setting_is_an_operators_and_several_may_be_a_restart():
    desk = Desk()
    desk.look(a_p=3, a_setpoint=55), desk.look(a_p=3.5)
    assert attention(desk) == []
    desk.look(b_i=1)
    assert attention(desk) == [
        "Several settings have changed. If no operator did that, the PLC has restarted or been downloaded."
    ]


def test_settings_of_ours_that_have_to_stay_are_named():
    desk = Desk().trial(a_p=4, a_i=10, b_p=5, b_i=20, b_setpoint=52)
    desk.look(a_p=3)
    desk.take_in(Kept("a.i", 10.0), Kept("b.p", 5.0), Kept("b.setpoint", 52.0))
    assert attention(desk.end()) == [
        "Our unverified a.i, b.p must stay: the operator's change is not shown to be stable with the old values. "
        "Check that loop's P, I and D together."
    ]
    desk.take_in(Committed("applied"))
    assert attention(desk) == []


def test_each_loop_as_found_and_as_it_is_now():
    desk = Desk()
    desk.look(a_mode=MANUAL, a_output=1.234567, a_pv=45, b_mode=NAN, b_p=NAN)
    found = "auto, setpoint 50, output 40, P 2, I 30, D 0"
    assert found_and_now(desk.own) == [
        ("a", found, "manual, setpoint 50, output 1.2346, P 2, I 30, D 0, PV 45"),
        ("b", found, "mode unknown, setpoint 50, output 40, P unknown, I 30, D 0, PV 50"),
    ]
