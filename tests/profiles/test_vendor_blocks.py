"""Each profile against its vendor's block, and what the tuner makes of the options that a block shows."""

import asyncio
import math

import pytest

from autotuner.analysis import robustness
from autotuner.block import Native
from autotuner.errors import Refused
from autotuner.plant.file import load_plant
from autotuner.plant.profiles import profile_names
from autotuner.report.settings_table import block_in_words
from autotuner.settings import Settings
from autotuner.workflow.apply import apply
from autotuner.workflow.run_folder import Run
from tests.profiles.rig import BASE, Rig


@pytest.mark.parametrize("profile", profile_names())
def test_settings_written_through_a_profile_give_the_ms_that_the_tuner_expects(profile, tmp_path):
    rig = Rig(profile, 140, tmp_path)
    plant = rig.plant()
    checked, block = rig.check(plant)
    assert (checked.problems, checked.obstacles, checked.warnings) == ([], [], [*plant.warnings])

    settings, loop = Settings(2.2 / rig.gain, 8, 1), plant.loops[0]
    rig.put(plant.points["oven.manual_output"].tag, 50)
    writes = [
        *((step.point, step.value) for step in loop.command_steps("manual")),
        *zip(loop.setting_points, block.encode(settings), strict=True),
        *((step.point, step.value) for step in loop.command_steps("auto")),
    ]
    for point, value in writes:
        rig.put(plant.points[point].tag, value)
        rig.scan()
    # The tuner knows neither FB41's trapezoidal integral nor the standard's four-point derivative.
    error = 0.025 if profile in ("siemens-fb41", "iec-61131-3") else 0.003
    assert rig.true_ms() == pytest.approx(robustness(rig.model, [block.realised(settings)], [block]).ms, rel=error)


@pytest.mark.slow
@pytest.mark.parametrize("span", [50, 140, 400])
@pytest.mark.parametrize("profile", profile_names())
def test_a_tune_gives_the_ms_that_was_asked_for(profile, span, tmp_path, record_property):
    rig = Rig(profile, span, tmp_path)
    run = asyncio.run(rig.tuning(rig.plant(), rig.context(), controller="pid", ms=1.7))
    assert run.result.status == "applied"
    record_property("true_ms", ms := float(rig.true_ms()))
    assert ms == pytest.approx(1.7, rel=0.05)


def test_a_run_keeps_what_the_block_showed_and_is_not_applied_to_another(tmp_path):
    rig = Rig("siemens-pid-compact", 140, tmp_path)
    asyncio.run(rig.tuning(rig.plant(), rig.context()))
    run = Run.open(tmp_path / "run")
    assert run.blocks(("oven",))[0].derivative_filter == 10
    assert "direct acting" in block_in_words(run.plant().loops[0])
    assert run.result.plant.digest == load_plant(tmp_path / "plant.toml").digest
    rig.block.m["Retain.CtrlParams.Cycle"] = 2.0
    with pytest.raises(Refused, match="the block's scan_time has changed since the run"):
        asyncio.run(apply(run, rig.context()))


def test_the_blocks_own_period_and_range_go_before_the_files(tmp_path):
    rig = Rig("rockwell-pide-dependent", 400, tmp_path)
    checked, block = rig.check(rig.plant(loop={"pv_span": [100, 300]}, scan_time="100ms"))
    assert (block.scan_time, block.pv_span) == (0.5, 400)
    assert checked.warnings[1:] == [
        "oven: the plant file has scan_time = 0.1, but the block has 0.5. The block's is used.",
        "oven: the plant file has pv_span = [100, 300], but the block has [0, 400]. The block's is used.",
    ]


@pytest.mark.parametrize(
    ("profile", "members", "keys", "words"),
    [
        ("siemens-pid-compact", {}, {"action": "reverse"}, "action = reverse, but the block has direct"),
        ("siemens-pid-compact", {"Retain.CtrlParams.PWeighting": 3.0}, {}, "setpoint_weight: should be less than"),
        ("rockwell-pid-dependent", {"MAXS": 60.0}, {}, "pv_limits [56.0, 84.0] go outside pv_span [0.0, 60.0]"),
        ("rockwell-pid-dependent", {"MAXO": 45.0}, {}, "the output is 50, outside output_limits, 20 to 45"),
        ("eurotherm-3200", {5: 650}, {}, "works to a setpoint of 65, but the setpoint tag holds 70"),
    ],
)
def test_a_block_that_does_not_fit_its_file_stops_a_run_but_no_rollback(profile, members, keys, words, tmp_path):
    rig = Rig(profile, 140, tmp_path)
    rig.block.m |= members
    checked, _ = rig.check(rig.plant(**keys))
    assert not checked.problems and words in "\n".join(checked.obstacles)


def test_an_unpublished_member_falls_back_on_the_blocks_default_and_says_so(tmp_path):
    rig = Rig("siemens-pid-compact", 140, tmp_path)
    del rig.block.m["Retain.CtrlParams.Cycle"]
    checked, block = rig.check(rig.plant())
    assert block.scan_time == 1 and "does not show scan_time" in checked.warnings[-1]
    checked, block = rig.check(rig.plant(scan_time="2s"))
    assert block.scan_time == 2 and len(checked.warnings) == 1


def test_a_pending_error_is_a_bad_pv_unless_the_file_has_its_own_flag(tmp_path):
    rig = Rig("siemens-pid-compact", 140, tmp_path)
    rig.block.m |= {"Error": True, "Healthy": True}
    assert math.isnan(rig.check(rig.plant())[0].snapshot.values["oven.pv"])
    assert rig.check(rig.plant(loop={"tags": {"pv_ok": f"{BASE}.Healthy"}}))[0].snapshot.values["oven.pv"] == 70


def test_smoothing_of_unknown_size_leaves_only_pi_and_a_deadband_is_read(tmp_path):
    rig = Rig("rockwell-pid-independent", 140, tmp_path)
    rig.block.m |= {"NDF": False, "DB": 0.5}
    checked, block = rig.check(rig.plant())
    assert not block.has_derivative and block.deadband == 0.5 and "only PI" in checked.warnings[1]
    assert rig.check(rig.plant(derivative_filter=8))[1].has_derivative


def test_fb41_has_no_off_but_its_switches(tmp_path):
    rig = Rig("siemens-fb41", 140, tmp_path)
    block = rig.check(rig.plant())[1]
    assert block.from_native(Native(2, 0, 0)) == Settings(2, 0.5, 0.5)
    with pytest.raises(Refused, match="cannot be turned off"):
        block.encode(Settings(2))
    with pytest.raises(Refused, match="outside what the block holds, 500"):
        block.encode(Settings(2, 0.3))
    rig.block.m["D_SEL"] = False
    assert rig.check(rig.plant())[1].from_native(Native(2, 20000, 10000)) == Settings(2, 20)
