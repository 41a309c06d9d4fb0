import numpy as np
import pytest

from autotuner.plant.sensor import Sensor

NOISE = np.random.default_rng(0).standard_normal(20000)
TIME = np.arange(NOISE.size)


def failures(readings):
    sensor = Sensor()
    return [k for k, reading in enumerate(np.float32(readings).tolist()) if sensor.add(reading) or sensor.failure]


@pytest.mark.parametrize(
    "readings",
    [
        50 + 0.02 * NOISE,
        np.round((50 + 0.1 * NOISE + np.sin(TIME / 500)) / 0.5) * 0.5,
        np.round((50 + 0.5 * NOISE) / 0.5) * 0.5,
        np.round((50 + 0.1 * NOISE + 3 * np.sin(TIME / 9) * (TIME % 500 < 250)) / 0.5) * 0.5,
        (50 + 0.02 * NOISE)[TIME // 60 * 60],
        50 + np.exp(-TIME / 30),
        np.full(500, 50.0),
    ],
    ids=[
        "noisy",
        "coarse",
        "coarse and noisy",
        "coarse, tested now and then",
        "analyser",
        "noise-free, settling",
        "noise-free, at rest",
    ],
)
def test_a_live_sensor_is_not_called_frozen(readings):
    assert not failures(readings)


@pytest.mark.parametrize(
    ("readings", "within"),
    [
        (50 + 0.02 * NOISE, 20),
        (50 + np.sin(TIME / 40), 20),
        ((50 + 0.02 * NOISE)[TIME // 60 * 60], 320),
        (np.round((50 + 0.3 * NOISE) / 0.5) * 0.5, 50),
    ],
    ids=["noisy", "noise-free, moving", "analyser", "coarser than its noise"],
)
def test_a_frozen_sensor_is_found(readings, within):
    assert 1990 < failures(readings[np.minimum(TIME, 2000)])[0] <= 2000 + within


def test_spikes_go_and_a_real_step_stays():
    readings = 50 + 0.02 * NOISE[:200] + 3 * (TIME[:200] >= 150)
    readings[[60, 90, 91]] += 20
    sensor = Sensor()
    believed = np.array([sensor.add(reading) or sensor.value for reading in readings])
    assert np.abs(believed[:150] - 50).max() < 0.1
    assert np.abs(believed[152:] - 53).max() < 0.1


def test_it_takes_two_readings_after_a_gap_to_show_that_a_sensor_is_alive():
    sensor = Sensor()
    for reading in 50 + 0.02 * NOISE[:40]:
        sensor.add(reading)
    doubts = [sensor.add(reading, missed) or sensor.suspect for reading, missed in ((50.01, 25), (50.02, 0))]
    assert doubts == [True, False]
