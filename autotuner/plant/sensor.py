"""One measured value over time: spikes taken out, and a dead sensor noticed."""

import math
from collections import deque
from collections.abc import Collection
from itertools import pairwise
from statistics import median

# A glitch in quality, or a burst of wild values, is ridden out for this many samples.
_BAD_SAMPLES = 3
_WILD_SAMPLES = 2
# Frozen is unchanged for this many samples, and this many times as long as ever before.
_FROZEN_SAMPLES, _FROZEN_FACTOR = 15, 5
_ZIGZAG_STEPS, _MOVING_STEPS = 1.5, 2.5  # of the smallest jump, which is the resolution
_ZIGZAG_SAMPLES = 5  # no process turns round twice in so few
_NOW_AND_THEN = 0.9  # a quantile; faint noise on a moving value zigzags more seldom
_LEAST_JUMPS = 10  # to judge by


def _quantile(values: Collection[float], share: float = 0.75) -> float:
    return sorted(values)[int(len(values) * share)]


class Sensor:
    def __init__(self) -> None:
        self.value = math.nan  # the last believable reading
        self._bad = 0
        self._doubted: list[float] = []
        self._raw = math.nan
        self._unchanged = 0
        self._jumps: deque[float] = deque(maxlen=40)
        self._runs: deque[int] = deque(maxlen=40)
        self._smallest_jump = math.inf
        self._moves: deque[float] = deque(maxlen=_ZIGZAG_SAMPLES)
        self._zigzags: deque[float] = deque([0.0], maxlen=100)  # for each jump, the largest move of its zigzag
        self._is_first_after_gap = False
        self.was_restless = False  # as an earlier run found it

    def add(self, reading: float, missed: float = 0) -> None:
        """missed is the number of samples since the last reading that gave none."""
        self._is_first_after_gap = missed > _WILD_SAMPLES and not self._is_first_after_gap
        if math.isnan(reading):
            self._bad += 1
            return
        self._bad = 0
        if reading == self._raw:
            self._unchanged += 1
        else:
            self._runs.append(self._unchanged + 1)
            self._raw, self._unchanged = reading, 0
        if math.isnan(self.value):
            self.value = reading
        elif abs(reading - self.value) <= self._believable_jump():
            self._accept(reading)
        elif len(self._doubted) < _WILD_SAMPLES:
            self._doubted.append(reading)
        else:
            self._accept(median([*self._doubted, reading]))

    def _believable_jump(self) -> float:
        """About nine deviations of white noise, and it widens by itself while the value moves fast."""
        return 5 * _quantile(self._jumps) if self._jumps else 0.0

    def _accept(self, value: float) -> None:
        self._moves.append(value - self.value)
        if jump := abs(value - self.value):
            self._jumps.append(jump)
            self._smallest_jump = min(self._smallest_jump, jump)
            turns = sum(a * b < 0 for a, b in pairwise(filter(None, self._moves)))
            self._zigzags.append(max(map(abs, self._moves)) * (turns > 1))
        self.value = value
        self._doubted.clear()

    def _is_above_resolution(self, jump: float, steps: float) -> bool:
        """A noise-free value that settles ends in steps of a few units in the last place of a float32."""
        return jump > max(steps * self._smallest_jump, 2e-5 * abs(self.value))

    @property
    def _is_noisy(self) -> bool:
        """A quiet value on the edge of a step flickers by that one step. Only noise zigzags by two."""
        return self.was_restless or self._is_above_resolution(_quantile(self._zigzags, _NOW_AND_THEN), _ZIGZAG_STEPS)

    @property
    def _lively(self) -> bool:
        """It has no innocent reason to repeat itself for long."""
        is_moving = len(self._jumps) >= _LEAST_JUMPS and self._is_above_resolution(
            median(list(self._jumps)[-7:]), _MOVING_STEPS
        )
        return self._is_noisy or is_moving

    @property
    def is_restless(self) -> bool:
        """So much so that a later run, which has never seen it change, can tell whether it is frozen."""
        return self._is_noisy and len(self._jumps) >= _LEAST_JUMPS and 2 * max(self._runs) < _FROZEN_SAMPLES

    @property
    def failure(self) -> str | None:
        if self._bad > _BAD_SAMPLES:
            return f"has been bad for {self._bad} samples"
        # The longest run so far is a slow analyser's hold, or chance.
        if self._unchanged >= _FROZEN_SAMPLES and self._unchanged > _FROZEN_FACTOR * max(self._runs) and self._lively:
            return f"is frozen at {self._raw:.6g}: it has not changed in {self._unchanged} samples"
        return None

    @property
    def suspect(self) -> bool:
        """It may be failing; a few more samples will tell."""
        # One reading cannot show that a sensor is alive, however much it differs from an old one.
        if self._lively and (self._is_first_after_gap or len(self._runs) < 2):
            return True
        return self._bad > 0 or (self._unchanged > 0 and self._unchanged >= _quantile(self._runs) and self._lively)
