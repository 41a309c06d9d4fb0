"""Watches new settings at work: small setpoint moves, from which the workflow measures their Ms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from autotuner.errors import Aborted
from autotuner.experiments.messages import Measured, NotAsPredicted, Stage
from autotuner.experiments.rig import Rig, Steps
from autotuner.experiments.swings import Swings
from autotuner.model import Array
from autotuner.units import format_duration

AS_PREDICTED = 1.15  # a factor on the design's Ms
_MOST_ROUNDS = 4
_AS_PLANNED, _LEAST_SHARE = 0.8, 0.4  # of the planned moves
_LISTENING = 6  # samples, which show whether each PV is alive


@dataclass
class Verification:
    moves: dict[int, float]  # per loop; empty to watch passively
    starts: Sequence[float]
    hold: float  # each setpoint is one move up for this long, and then one down
    time: Array
    predicted: Array  # PV less its start, [time, loop]
    noise: tuple[float, ...]
    output_peaks: Sequence[float]  # how far the moves take each output
    output_reserves: Sequence[float]  # and how much of its headroom they are to leave
    if_blind: "Verification | None" = None  # with moves that keep the outputs within their largest blind moves
    started: float = math.nan
    measured: Measured | None = None
    mismatch: list[float] = field(default_factory=list)  # per loop: the error beyond the noise, over the movement

    def summary(self, names: Sequence[str]) -> str:
        if not self.moves:
            return (
                "No setpoint could be moved, so the loops were only watched, for "
                f"{format_duration(self.time[-1])}. No oscillation grew, but the response was not compared."
            )
        assert self.measured is not None
        still = ", ".join(name for k, name in enumerate(names) if k not in self.moves)
        verdict = "went as predicted" if self.measured.ms <= AS_PREDICTED * self.measured.predicted_ms else "passed"
        verdict = verdict if self.measured.certain else "were too disturbed to confirm the design"
        summary = f"Setpoint moves {verdict}: they show {_in_words(self.measured)}."
        return f"{summary} The setpoint of {still} was not moved." if still else summary

    def to_json(self, names: Sequence[str], origin: float) -> dict[str, Any]:
        """The prediction, as PV less its setpoint before the move, with times counted from origin."""
        if math.isnan(self.started):
            return {}
        every = max(1, len(self.time) // 400)
        return {
            "mismatch": {names[k]: self.mismatch[k] for k in self.moves if self.mismatch},
            "time": (self.time[::every] + self.started - origin).round(4).tolist(),
            "predicted": {
                name: [float(f"{v:.5g}") for v in self.predicted[::every, k]] for k, name in enumerate(names)
            },
        }

    def __call__(self, rig: Rig) -> Steps[None]:
        rig.begin(Stage.VERIFY)
        for _ in range(_LISTENING):
            yield from rig.tick()
        for trace in (*rig.limited, *rig.outputs):
            trace.calibrate(rig.times[0])
        if (small := self.if_blind) and not all(rig.pvs[k].is_restless for k in self.moves):
            self.moves, self.predicted, self.output_peaks = small.moves, small.predicted, small.output_peaks
        self._fit_to_outputs(rig)
        swings = [Swings(pv, noise, x.pv_width) for x, pv, noise in zip(rig.loops, rig.pvs, self.noise, strict=True)]
        for _ in range(_MOST_ROUNDS):
            yield from self._round(rig, swings)
            rig.awaits_review = bool(self.moves)
            while rig.awaits_review:
                yield from self._watch(rig, swings)
            if not (measured := rig.measured) or measured.certain:
                break
        if measured:
            self.measured = measured
            _require_sound(rig, measured)

    def _fit_to_outputs(self, rig: Rig) -> None:
        """New settings take over from wherever noise had kicked an output, which may be nearer its limit."""
        needs = zip(rig.outputs, self.output_peaks, self.output_reserves, strict=True)
        share = min((output.headroom - reserve) / max(peak, 1e-12) for output, peak, reserve in needs)
        if share < _AS_PLANNED:
            share = max(share, _LEAST_SHARE)
            self.moves, self.predicted = {k: share * move for k, move in self.moves.items()}, share * self.predicted

    def _watch(self, rig: Rig, swings: list[Swings]) -> Steps[None]:
        yield from rig.tick()
        for k, swing in enumerate(swings):
            swing.add(rig.pvs[k].now - float(np.interp(rig.time - self.started, self.time, self.predicted[:, k])))

    def _round(self, rig: Rig, swings: list[Swings]) -> Steps[None]:
        first, self.started = len(rig.times) - 1, rig.time
        rig.progress.ends_at = self.started + self.time[-1]
        while (elapsed := rig.time - self.started) < self.time[-1] or any(swing.growing for swing in swings):
            if elapsed > 3 * self.time[-1]:
                raise next(swing for swing in swings if swing.growing).failure()
            for k, move in self.moves.items():
                turn = math.floor((elapsed - self.starts[k]) / self.hold + 1e-6)
                _set(rig, k, rig.loops[k].setpoint + move * {0: 1, 1: -1}.get(turn, 0))
            yield from self._watch(rig, swings)
        seen = [np.interp(self.started + self.time, rig.times[first:], pv.values[first:]) for pv in rig.pvs]
        # The loops may not have been quite at rest, and drift goes on.
        misses, lines = np.column_stack(seen) - self.predicted, np.vander(np.linspace(-1, 1, len(self.time)), 2)
        power = (misses - lines @ np.linalg.lstsq(lines, misses)[0]).var(axis=0) - np.square(self.noise)
        self.mismatch = (np.sqrt(np.maximum(power, 0)) / np.maximum(self.predicted.std(axis=0), 1e-12)).tolist()


def _in_words(measured: Measured) -> str:
    ms, least, most = (
        f"{x:.2f}" if x < 100 else "unstable" for x in (measured.ms, measured.least_ms, measured.most_ms)
    )
    return f"an Ms of {ms} ({least} to {most}), where the design has {measured.predicted_ms:.2f}"


def _require_sound(rig: Rig, measured: Measured) -> None:
    for k, gain in measured.dead.items():
        raise NotAsPredicted(
            f"{rig.loops[k].name}: the response to a setpoint move missed the prediction: the process has "
            f"{gain:.0%} of the model's gain. Check the valve, and tune again."
        )
    if not measured.ms <= measured.limit:
        raise NotAsPredicted(
            f"The loops are too near instability: the setpoint moves show {_in_words(measured)}. "
            "The process may have changed since the test. Tune again."
        )


def _set(rig: Rig, k: int, setpoint: float) -> None:
    """The move was sized for an output at rest, which a stuck valve or a load may have ended."""
    loop, output = rig.loops[k], rig.outputs[k]
    if (jump := setpoint - rig.setpoints.get(k, loop.setpoint)) and loop.settings:
        kicked = output.values[-1] + loop.kick * loop.settings.kc * jump
        if not output.low < kicked < output.high and abs(kicked - output.rest) > 0.02 * loop.output_width:
            raise Aborted(
                f"{loop.name}: the output has gone to {output.values[-1]:.4g}, too near its limit for the move."
            )
    rig.setpoints[k] = setpoint
