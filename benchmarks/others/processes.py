"""Models that others wrote, behind the process interface. They need `pip install tclab pcgym`."""

import random

import numpy as np
from scipy.integrate import solve_ivp

_SETTLING = 5000.0  # seconds; over ten times the slowest lag of either


class Heaters:
    """Kantor and Sandrock's model of the Temperature Control Lab, with its own noise and its steps of 0.32 K."""

    def __init__(self) -> None:
        from tclab import TCLabModel

        random.seed(0)
        self._lab, self._time = TCLabModel(synced=False), 0.0

    def step(self, outputs: list[float], seconds: float) -> list[float]:
        self._lab.Q1(outputs[0])
        self._lab.Q2(outputs[1])
        self._time += seconds if self._time else _SETTLING
        self._lab.update(self._time)
        return [self._lab.T1, self._lab.T2]


class Tanks:
    """PC-Gym's four tanks (Bloor and others, 2024). Each lower level is paired with the pump that feeds it most."""

    def __init__(self) -> None:
        from pcgym.model_classes import four_tank

        self._model, self._levels = four_tank(int_method="casadi"), np.zeros(0)

    def step(self, outputs: list[float], seconds: float) -> list[float]:
        volts = np.array(outputs[::-1]) / 10
        start, seconds = (self._levels, seconds) if self._levels.size else (np.full(4, 0.2), _SETTLING)
        self._levels = solve_ivp(lambda _, x: self._model(x, volts), (0, seconds), start, rtol=1e-8).y[:, -1]
        return (100 * self._levels[:2]).tolist()
