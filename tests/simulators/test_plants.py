"""The nonlinear plants against published figures and closed forms. docs/reference/benches.md names the sources."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import eigvals
from scipy.optimize import fsolve

from autotuner.bench import load_bench
from autotuner.simulators.plants.column import HighPurityColumn
from autotuner.simulators.plants.exchanger import HeatExchanger
from autotuner.simulators.plants.reactor import JacketedReactor
from autotuner.simulators.plants.recycle import ReactorRecycle
from autotuner.simulators.plants.tanks import QuadrupleTank
from autotuner.simulators.plc import SimulatedPlc

NMP = {"splits": (0.43, 0.34), "pump_gains": (3.14, 3.29), "rest_voltage": 3.15}
# Ricker's feed, purge, make-up and product valves, with ours at 50
RECYCLE_VALVES = [60.95327313484253, 39.25777017606444, 25.02232231706676, 50, 50, 50, 47.03024823457651]
# Each plant's valves at rest, its disturbances, and the top of its valves' span
AT_REST = {
    QuadrupleTank: ([3, 3], [], 10),
    HighPurityColumn: ([50, 50], [1, 50], 100),
    JacketedReactor: ([50], [76.85, 16.85], 100),
    HeatExchanger: ([50], [2, 20], 100),
    ReactorRecycle: (RECYCLE_VALVES, [48.5, 25], 100),
}
# How long to leave each bench alone
HOURS = {
    "quadruple-tank": 0.5,
    "quadruple-tank-nmp": 0.5,
    "high-purity-column": 2,
    "jacketed-reactor": 0.5,
    "heat-exchanger": 1,
    "reactor-recycle": 4,
}
each_plant = pytest.mark.parametrize("kind", AT_REST, ids=lambda kind: kind.__name__)


def linearise(plant, outputs):
    def slopes(function, at):
        at = np.array(at, dtype=float)
        return np.transpose(
            [np.subtract(function(at + d), function(at - d)) / (2 * d.sum()) for d in np.diag(at / 1e6)]
        )

    a = slopes(lambda state: plant.rates(state, outputs), plant.state)
    return a, slopes(lambda moved: plant.rates(plant.state, moved), outputs), slopes(plant.measure, plant.state)


def response(a, b, c, s=0):
    return c @ np.linalg.solve(s * np.eye(len(a)) - a, b)


def relative_gain(gains):
    return gains[0, 0] * np.linalg.inv(gains)[0, 0]


@each_plant
def test_starts_at_rest(kind):
    valves, disturbances, _ = AT_REST[kind]
    plant = kind()
    start = plant.step(valves + disturbances, 0)
    assert plant.step(valves + disturbances, 600) == pytest.approx(start, rel=1e-9)


@each_plant
def test_any_scan_time_agrees_with_another_solver(kind):
    valves, disturbances, _ = AT_REST[kind]
    outputs = [valve * (1.1, 0.95)[k % 2] for k, valve in enumerate(valves)] + disturbances
    plant = kind()
    start = np.array(plant.measure(plant.state))
    solved = solve_ivp(lambda _, state: plant.rates(state, outputs), (0, 120), plant.state, rtol=1e-9, atol=1e-11)
    expected = plant.measure(solved.y[:, -1]) - start
    for scans in (1, 7, 400):
        plant = kind()
        last = [plant.step(outputs, 120 / scans) for _ in range(scans)][-1]
        assert last - start == pytest.approx(expected, rel=2e-3)


@each_plant
def test_stays_physical_with_valves_slammed(kind):
    valves, disturbances, top = AT_REST[kind]
    plant, draw = kind(), random.Random(1)
    seconds = 7200 if kind is ReactorRecycle else 200
    for moves in [[0] * len(valves), *([draw.choice((0, top)) for _ in valves] for _ in range(7))]:
        values = plant.step(moves + disturbances, seconds)
        assert all(0 <= value < 4000 for value in (*values, *plant.state))


def test_an_output_that_is_no_number_is_refused():
    with pytest.raises(ValueError, match="not all finite"):
        QuadrupleTank().step([3, math.nan], 1)


@pytest.mark.parametrize(
    ("parameters", "levels", "gains", "lags"),
    [
        ({}, [12.4, 12.7, 1.8, 1.4], [[2.6, 1.5], [1.4, 2.8]], [62, 90, 23, 30]),
        (NMP, [12.6, 13.0, 4.8, 4.9], [[1.5, 2.5], [2.5, 1.6]], [63, 91, 39, 56]),
    ],
)
def test_tanks_match_johansson(parameters, levels, gains, lags):
    plant = QuadrupleTank(**parameters)
    assert plant.state == pytest.approx(levels, abs=0.2)
    a, b, c = linearise(plant, [parameters.get("rest_voltage", 3)] * 2)
    assert -1 / np.diag(a) == pytest.approx(lags, abs=1)
    assert 0.5 * response(a, b, c) == pytest.approx(np.array(gains), abs=0.08)  # his sensors give 0.5 V/cm

    # The determinant of his transfer matrix is zero where (1 + T3 s)(1 + T4 s) = (1 - g1)(1 - g2) / (g1 g2).
    g1, g2 = parameters.get("splits", (0.7, 0.6))
    expected = np.roots([lags[2] * lags[3], lags[2] + lags[3], 1 - (1 - g1) * (1 - g2) / (g1 * g2)])
    zeros = eigvals(np.block([[a, b], [c, np.zeros((2, 2))]]), np.diag([1, 1, 1, 1, 0, 0]))
    assert sorted(zeros[abs(zeros) < 1].real) == pytest.approx(sorted(expected), rel=0.02)
    assert relative_gain(response(a, b, c)) == pytest.approx(g1 * g2 / (g1 + g2 - 1))


def test_crossed_pumps_change_places():
    assert QuadrupleTank(**NMP, crossed=True).step([3, 4], 30) == QuadrupleTank(**NMP).step([4, 3], 30)


def test_tanks_drain_by_torricelli_and_spill_at_the_rim():
    plant = QuadrupleTank()
    upper = plant.state[2]
    plant.step([0, 0], 10)
    assert math.sqrt(plant.state[2]) == pytest.approx(math.sqrt(upper) - 10 * 0.071 / 28 * math.sqrt(981 / 2), 1e-4)
    assert plant.step([0, 0], 300) == [0, 0]
    assert plant.step([10, 10], 300) == [20, 20]
    assert max(plant.state) < 20.01


def test_tanks_that_would_overflow_at_rest_are_refused():
    with pytest.raises(ValueError, match="below its rim"):
        QuadrupleTank(rest_voltage=5)


def test_column_matches_skogestad():
    plant = HighPurityColumn()
    assert plant.measure(plant.state) == pytest.approx([99, 1], abs=1e-4)
    a, b, c = linearise(plant, [50, 50, 1, 50])
    assert -1 / max(np.linalg.eigvals(a).real) / 60 == pytest.approx(193.9, abs=0.1)
    gains = response(a, b, c)
    per_flow = gains[:, :2] * 50 / [2.70629, 3.20629]
    assert per_flow == pytest.approx(np.array([[87.8, -86.4], [108.2, -109.6]]), rel=0.005)
    assert relative_gain(per_flow) == pytest.approx(35.1, abs=1)
    assert gains[:, 2] == pytest.approx([39, 59], abs=0.5)


def test_column_takes_more_feed_as_skogestad_found():
    plant = HighPurityColumn()
    settled = fsolve(plant.rates, plant.state, args=([50, 50, 1.01, 50],))
    assert plant.measure(settled) == pytest.approx([99.25, 1.72], abs=0.005)


def test_reflux_reaches_the_reboiler_through_39_tray_lags():
    a, b, _ = linearise(HighPurityColumn(), [50, 50, 1, 50])
    lowest_tray, s = np.eye(len(a))[42], 0.01j
    shape = response(a, b, lowest_tray, s)[0] / response(a, b, lowest_tray)[0]
    assert shape == pytest.approx((1 + 0.063 * 60 * s) ** -39, rel=1e-5)


def test_reactor_rests_at_the_published_point_and_is_stable_there():
    plant = JacketedReactor()
    assert plant.state[:3] == pytest.approx([0.87725294608097, 324.475443431599, 300], rel=1e-10)
    assert max(np.linalg.eigvals(linearise(plant, [50, 76.85, 16.85])[0]).real) < 0


def test_reactor_closes_its_heat_balance_elsewhere():
    plant = JacketedReactor()
    reactor, jacket = plant.step([70, 78, 15], 1800)
    k = 7.2e10 * math.exp(-8750 / (reactor + 273.15))
    removed = 5e4 * (reactor - jacket)
    assert 100 * 239 * (78 - reactor) + 100 * 5e4 * k / (1 + k) == pytest.approx(removed, rel=1e-5)
    assert 70 / 50 * 5e4 * 24.475443 / 10 * (jacket - 15) == pytest.approx(removed, rel=1e-5)


def test_reactor_ignites_without_coolant():
    assert JacketedReactor().step([0, 76.85, 16.85], 200)[0] > 150


@pytest.mark.parametrize(("steam", "feed", "inlet"), [(60, 2, 20), (50, 2.5, 20), (30, 1.5, 10)])
def test_exchanger_closes_its_heat_balance(steam, feed, inlet):
    plant = HeatExchanger()
    (outlet,) = plant.step([steam, feed, inlet], 1500)
    assert feed * (outlet - inlet) == pytest.approx(2 * 60 * steam / 50, rel=1e-5)
    shell, transfer_units = plant.state[1] - 273.15, 10 * (feed / 2) ** 0.8 / (4.18 * feed)
    assert (shell - outlet) / (shell - inlet) == pytest.approx((1 + transfer_units / 4) ** -4, rel=1e-5)


def test_exchanger_gets_no_hotter_than_its_steam():
    assert HeatExchanger().step([100, 0.05, 20], 3600)[0] < 160


def test_feedforward_halves_the_exchangers_load_error():
    def error_after_a_feed_step(feedforward):
        plant, integral, error, total = HeatExchanger(), 0.0, 0.0, 0.0
        for _ in range(600):
            integral += error / 55  # a brisk PI, so that feedforward has no easy win
            error = 80 - plant.step([50 + 0.9 * (error + integral) + feedforward * 0.1, 2.1, 20], 1)[0]
            total += abs(error)
        return total

    assert error_after_a_feed_step(50 / 2) < 0.5 * error_after_a_feed_step(0)  # steam in ratio to the feed


def test_recycle_plant_rests_at_rickers_point():
    plant = ReactorRecycle()
    feed, pressure, gas_a, _, level, _, _, inert = plant.measure(plant.state)
    assert [feed, pressure, gas_a, level, inert] == pytest.approx([201.43, 2700, 47, 44.18, 14.29], abs=0.005)
    assert plant.state[7:11] == pytest.approx([44.49999958, 13.53296997, 36.64788063, 110], rel=1e-6)


def test_only_the_recycle_plants_two_levels_integrate():
    poles = np.sort(np.linalg.eigvals(linearise(ReactorRecycle(), [*RECYCLE_VALVES, 48.5, 25])[0]).real) * 3600
    assert poles[-2:] == pytest.approx([0, 0], abs=1e-5)
    assert poles[-3] < -0.01


def test_recycle_plant_with_its_outlets_shut_keeps_every_atom():
    def held(state):
        a, b, c, liquid, condensate = state[7:12]
        return np.array([a + liquid + condensate, b, c + liquid + condensate])

    plant, outputs = ReactorRecycle(), [40, 0, 50, 50, 60, 50, 0, 48.5, 25]
    plant.step(outputs, 200)
    before = held(plant.state)
    plant.step(outputs, 360)
    fed = 0.4 * 330.46 * np.array([0.485, 0.005, 0.51]) + [0.5 * 22.46, 0, 0]
    assert held(plant.state) - before == pytest.approx(fed / 10, rel=1e-5)


def calm(spec):
    loops = [replace(loop, noise=0, slow_noise=None, wander=None) for loop in spec.loops]
    disturbances = [replace(one, wander=None, load_steps=None) for one in spec.disturbances]
    return replace(spec, loops=tuple(loops), disturbances=tuple(disturbances))


@pytest.mark.parametrize("name", HOURS)
def test_bench_states_its_plants_steady_state(name):
    plc = SimulatedPlc(calm(load_bench(name).spec))
    plc.advance_to(300)
    for loop in plc.loops:
        assert (loop.true_pv, loop.output) == pytest.approx((loop.spec.pv, loop.spec.output), rel=1e-5)
    for watch in plc.watches:
        assert watch.true_pv == pytest.approx(watch.spec.value, rel=1e-5)


@pytest.mark.parametrize("name", HOURS)
def test_bench_left_alone_stays_inside_its_limits(name):
    bench = load_bench(name, seed=1)
    plc = SimulatedPlc(bench.spec)
    plc.advance_to(3600 * HOURS[name])
    assert not plc.trip and not plc.failure
    for one, (low, high) in zip([*plc.loops, *plc.watches], bench.pv_limits + bench.watch_limits, strict=True):
        assert low < one.pv_min < one.pv_max < high
    for loop, (low, high) in zip(plc.loops, bench.output_limits, strict=True):
        assert low < loop.output_min < loop.output_max < high


@pytest.mark.parametrize("name", HOURS)
def test_benchs_present_settings_are_stable(name):
    spec = load_bench(name).spec
    plant = next(kind for kind in AT_REST if kind.__name__ == spec.own_process.class_name)
    valves = [spec.loops[k].output for k in spec.inputs]
    a, b, c = linearise(plant(**spec.own_process.parameters), valves + [one.value for one in spec.disturbances])
    count, names = len(spec.loops), [loop.name for loop in spec.loops]
    kc, reset = np.diag([loop.kc for loop in spec.loops]), np.diag([1 / loop.ti for loop in spec.loops])
    to_setpoints = np.array([[master.slave == name for master in spec.loops] for name in names], dtype=float)
    # Errors and outputs as functions of the plant's state and the blocks' integrals
    integrals = np.hstack([np.zeros((count, len(a))), np.eye(count)])
    pvs = np.hstack([c[:count], np.zeros((count, count))])
    outputs = np.linalg.solve(np.eye(count) - kc @ to_setpoints, integrals - kc @ pvs)
    process = np.hstack([a, np.zeros((len(a), count))]) + b[:, : len(valves)] @ outputs[list(spec.inputs)]
    closed = np.vstack([process, kc @ reset @ (to_setpoints @ outputs - pvs)])
    assert max(np.linalg.eigvals(closed).real) < -1 / (24 * 3600)


def test_too_much_feed_trips_the_recycle_plant_and_the_trip_makes_it_safe():
    plc = SimulatedPlc(load_bench("reactor-recycle").spec)
    plc.set("feed.setpoint", 280)
    plc.advance_to(2 * 3600)
    assert plc.trip.startswith("pressure reached 300")
    assert {loop.mode for loop in plc.loops} == {"manual"}
    pressure = plc.loop("pressure")
    assert pressure.pv_max < 3050 and pressure.true_pv < 2700


def test_a_warm_setpoint_trips_the_jacketed_reactor():
    plc = SimulatedPlc(load_bench("jacketed-reactor").spec)
    plc.set("reactor.setpoint", 70)
    plc.advance_to(1800)
    assert plc.trip.startswith("reactor reached 62")
    assert plc.loop("jacket").output == 100
