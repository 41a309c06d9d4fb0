"""Disturbed and nonlinear plants, tuned end to end under several draws of their noise and loads."""

from dataclasses import replace
from pathlib import Path

import pytest

from autotuner.analysis import robustness
from autotuner.bench import load_bench
from autotuner.settings import Settings
from autotuner.workflow.apply import apply
from autotuner.workflow.context import Agreeable
from autotuner.workflow.run_folder import Run
from benchmarks.bench_rig import BenchRig
from benchmarks.truth import loop_model, past_limits, time_scale, true_blocks
from tests.plants import proposed, run, single

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("seed", [1, 2, 3])]


def rig_for(name, seed, folder):
    bench = load_bench(Path(__file__).parent / "benches" / f"{name}.toml")
    return BenchRig(replace(bench, spec=replace(bench.spec, seed=seed)), folder)


def assert_stays_inside_its_limits(rig):
    rig.plc.advance_to(rig.plc.time + 3 * time_scale(rig.bench))
    assert past_limits(rig.plc, rig.bench) == []


@pytest.mark.parametrize(
    "name",
    [
        "deadband",
        "fast-fan",
        "found-hunting",
        "heat-cool",
        "ill-conditioned",
        "noisy-levels",
        "pulsation",
        "ramping-load",
        "slow-noise",
        "two-fast-flows",
        "wandering-load",
        "warming-up",
    ],
)
def test_it_is_tuned(name, seed, tmp_path):
    assert_is_tuned(rig_for(name, seed, tmp_path), "mra")


def test_noisy_levels_are_tuned_in_closed_loop(seed, tmp_path):
    assert_is_tuned(rig_for("noisy-levels", seed, tmp_path), "closed-loop")


def assert_is_tuned(rig, experiment):
    status = rig.tune(experiment, apply=True)
    assert_stays_inside_its_limits(rig)
    assert status == 0, rig.error
    settings = [Settings(*loop.settings) for loop in rig.plc.loops]
    peaks = robustness(loop_model(rig.bench), settings, true_blocks(rig.bench))
    assert peaks.stable
    assert peaks.ms <= 1.95


@pytest.mark.parametrize("experiment", ["mra", "closed-loop"])
def test_a_slow_neighbour_is_kept_inside_its_limits(experiment, seed, tmp_path):
    rig = rig_for("slow-neighbour", seed, tmp_path)
    assert rig.tune(experiment, apply=True, loops=["fast"]) == 0, rig.error
    assert_stays_inside_its_limits(rig)


def test_a_cold_start_is_told_to_warm_up_first(seed, tmp_path):
    rig = rig_for("cold-start", seed, tmp_path)
    assert rig.tune(apply=True) == 3
    assert "Bring PV near the setpoint by hand" in str(rig.error)
    (found,) = rig.result["experiment"]["baseline"]
    assert (found["output"], found["off_setpoint"] < 0) == (0, True)


@pytest.mark.parametrize("factor", [1.0, 1.75, 2.0])
def test_verification_measures_the_ms_after_the_gain_has_grown(factor, seed, tmp_path):
    rig = rig_for("gain-grows", seed, tmp_path)
    assert rig.tune("quick") == 0, rig.error
    rig.plc.change_process(gain=factor)
    rig.context.observer = Agreeable()
    true_ms = robustness(single(1.5 * factor, 24, 4).model, proposed(rig), true_blocks(rig.bench)).ms
    assert true_ms < 1.9 if factor == 1 else true_ms > 2.5
    assert run(rig, apply) == (0 if factor == 1 else 3)
    assert Run.open(rig.run.folder).result.verification.ms.value == pytest.approx(true_ms, rel=0.2)
