"""What an identification returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from autotuner.identify.valves import Valve
from autotuner.model import Model

Confidence = Literal["good", "uncertain", "none", "not identifiable"]


class Interval(NamedTuple):
    """An estimate and its 95 % limits."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class ElementFit:
    structure: str  # such as "two lags" or "lag and inverse response"
    verdict: Confidence
    parameters: Mapping[str, Interval]  # gain, delay, lag1, lag2, lag3, natural_time, damping, lead; times in seconds


@dataclass(frozen=True)
class Identified:
    """A model with its uncertainty. Figures per output are in its own units, and NaN for an output without data."""

    model: Model  # in seconds
    plausible: tuple[Model, ...]  # other models that the data allows
    elements: tuple[tuple[ElementFit, ...], ...]  # [output][input]
    rmse: tuple[float, ...]  # simulation error
    validation_rmse: tuple[float, ...]  # the same on data that was left out
    noise: tuple[float, ...]  # standard deviation from sample to sample
    hold: tuple[float, ...]  # seconds that a slow analyser holds its value; half of it is in the model's delays
    stiction: tuple[float, ...]  # per input: the valve's band, where that is proven
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]  # why no design should rest on this model; empty when it is usable
    valves: tuple[Valve, ...] = ()  # per input: all that the fit allowed for

    def to_json(self) -> dict[str, Any]:
        """The result's "fit" object. What is not a finite number is null."""
        elements = {
            output: {name: _element_json(fit) for name, fit in zip(self.model.inputs, row, strict=True)}
            for output, row in zip(self.model.outputs, self.elements, strict=True)
        }
        figures = ("rmse", "validation_rmse", "noise", "hold", "stiction")
        return {
            **{key: [_number(value) for value in getattr(self, key)] for key in figures},
            "valves": [{key: _number(x) for key, x in valve._asdict().items()} for valve in self.valves],
            "elements": elements,
            "warnings": list(self.warnings),
            "doubts": list(self.doubts),
        }


def _element_json(fit: ElementFit) -> dict[str, Any]:
    parameters = {
        name: {key: _number(value) for key, value in interval._asdict().items()}
        for name, interval in fit.parameters.items()
    }
    return {"structure": fit.structure, "verdict": fit.verdict, "parameters": parameters}


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
