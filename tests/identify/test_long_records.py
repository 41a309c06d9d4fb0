import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from autotuner.cli.app import run
from autotuner.errors import Refused
from autotuner.identify import identify
from autotuner.identify.joins import closed_up
from autotuner.identify.shifts import find_shifts
from autotuner.identify.stretches import joined, select_stretches
from autotuner.recording import ProcessData
from benchmarks.operation import SITES, Site, operate, write_export


@cache
def days(site, changes):
    return operate(site, seed=0, days=3, changes=changes)


def covers(spans, times):
    """Every change is in a stretch, and every stretch has a change."""
    inside = np.array([[start < time < end for time in times] for start, end in spans])
    return inside.any(axis=0).all() and inside.any(axis=1).all()


def fit(capsys, *arguments):
    status = run(["fit", *arguments, "--json"])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.slow
def test_fit_finds_uses_and_shows_the_changes_of_a_setpoint_and_a_feed(tmp_path, capsys):
    data, times = days(SITES["Measured feed"], 4)
    status, result = fit(capsys, *write_export(tmp_path / "days.csv", data), "--out", str(tmp_path / "run"))
    assert status == 0 and covers(result["stretches"], times) and not result["fit"]["doubts"]
    assert np.diff(result["stretches"]).sum() < 0.15 * data.time[-1]
    gains = [element["parameters"]["gain"]["value"] for element in result["fit"]["elements"]["PV1"].values()]
    assert gains == pytest.approx([2, -1.2], rel=0.15)
    page = Path(result["run"], "report.html").read_text(encoding="utf-8")
    assert page.count("data-from=") == len(result["stretches"]) and "could not be completed" not in page


@pytest.mark.slow
def test_fit_refuses_loads_alone_unless_told_to_take_every_row(tmp_path, capsys):
    data, rows = days(Site(), 0)[0], slice(0, 21_000, 2)
    data = replace(data, time=data.time[rows], inputs=data.inputs[rows], outputs=data.outputs[rows])
    arguments = write_export(tmp_path / "days.csv", data)
    status, result = fit(capsys, *arguments, "--out", str(tmp_path / "refused"))
    assert (status, result["status"]) == (3, "refused") and "--whole" in result["error"]
    _, result = fit(capsys, *arguments, "--whole", "--out", str(tmp_path / "whole"))
    assert "stretches" not in result and result["fit"]["doubts"]


@pytest.mark.parametrize(
    "name", ["One loop", "Compressed", *(pytest.param(name, marks=pytest.mark.slow) for name in ("Fast flow", "Level"))]
)
def test_setpoint_changes_are_told_from_load_steps(name):
    data, times = days(SITES[name], 3)
    assert covers(select_stretches(data).spans, times)
    with pytest.raises(Refused, match="no setpoint change or manual move"):
        select_stretches(days(SITES[name], 0)[0])


def test_a_curved_valve_is_fitted_across_stretches_at_different_loads():
    data, _ = days(Site(bend=0.08, drift=0.3), 6)
    used = joined(data, select_stretches(data).spans)
    found = identify(used)
    assert found.valves[0].bend == pytest.approx(0.08, rel=0.25)
    assert found.model.elements[0][0].gain == pytest.approx(2 * np.exp(0.08 * (used.inputs.mean() - 50)), rel=0.1)


@pytest.mark.slow
def test_a_slow_loop_with_many_changes_shows_the_process_and_not_the_controller():
    data, _ = operate(Site(((-1.5,),), lag=3600, delay=480, kick=0, drift=0.2), seed=0, days=15, changes=10)
    spans = select_stretches(data).spans
    assert np.diff(spans).sum() > 20_000 * 10  # more rows than the fit takes without averaging
    assert identify(joined(data, spans)).model.elements[0][0].gain == pytest.approx(-1.5, rel=0.15)


@pytest.mark.slow
def test_manual_moves_count():
    data, _ = days(SITES["Manual moves"], 3)
    found = identify(joined(data, select_stretches(data).spans))
    assert found.model.elements[0][0].gain == pytest.approx(2, rel=0.15)


def test_a_change_in_a_gap_of_the_log_is_left_out():
    data, times = days(Site(), 3)
    logged = np.abs(data.time - times[0]) > 1800
    holed = replace(data, time=data.time[logged], inputs=data.inputs[logged], outputs=data.outputs[logged])
    assert covers(select_stretches(holed).spans, times[1:])


def test_a_loop_whose_setpoint_never_changed_is_doubted():

    moved, still = days(Site(), 3)[0], operate(Site(drift=3), seed=1, days=3, changes=0)[0]
    inputs, outputs = np.hstack([moved.inputs, still.inputs]), np.hstack([moved.outputs, still.outputs])
    (doubt,) = select_stretches(ProcessData(moved.time, inputs, outputs, ("a", "b"), ("x", "y"))).doubts
    assert doubt.startswith("b made no move of its own")


def test_a_short_record_and_a_long_test_are_taken_whole():
    data, _ = days(Site(), 0)
    short = replace(data, time=data.time / 10)
    assert joined(short, select_stretches(short).spans) is short
    rng = np.random.default_rng(0)
    for hold in (20, 600):  # so often that no step stands out, and so seldom that each does
        steps = np.repeat(rng.normal(50, 5, len(data.time)), hold)[: len(data.time), None]
        response = lfilter([0, 0.1], [1, -0.95], steps - 50, axis=0) + rng.normal(0, 0.1, steps.shape)
        assert select_stretches(replace(data, inputs=steps, outputs=response)).spans == ()


def test_a_flight_of_steps_is_not_found_again_as_one_slow_shift():
    rows, steps = np.arange(100_000), [50_000, 50_400, 50_800]
    values = np.searchsorted(steps, rows, "right") + np.random.default_rng(0).normal(0, 0.02, len(rows))
    assert [shift.row for shift in find_shifts(values)] == steps


def test_stretches_are_closed_up_at_their_levels():
    values = np.array([1, 3, 3, np.nan, 10, 12, 12, 0, 1])
    assert closed_up(values, (0, 3, 7)) == pytest.approx([1, 3, 3, np.nan, 3, 5, 5, 5, 6], nan_ok=True)
