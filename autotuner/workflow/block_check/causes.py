"""The keys of a plant file that would explain what a block was measured to do."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, get_args

import numpy as np

from autotuner.block import Action, Block, Form, Native
from autotuner.model import Array
from autotuner.settings import Settings

_CHOICES: dict[str, dict[str, Any]] = {
    "form": {name: name for name in get_args(Form)},
    "proportional": {"gain": "gain", "band": "band"},
    "error": {"units": "units", "percent": "percent"},
    "time_unit": {"ms": 1e-3, "s": 1.0, "min": 60.0},
    "action": {name: name for name in get_args(Action) if name != "signed"},
}


def causes(block: Block, native: Native, measured: Array, fits: Callable[[Array], bool]) -> list[str]:
    """measured has the factors on the three actions, and `fits` says whether the outputs allow others."""
    declared = _actions(block.from_native(native))
    named = [
        f'{key} = "{name}"'
        for key, choices in _CHOICES.items()
        for name, value in choices.items()
        for actions in [_actions(replace(block, **{key: value}).from_native(native))]
        if np.isfinite(actions).all()
        and (actions != declared).any()
        and fits(np.divide(actions, declared, out=np.ones(3), where=declared != 0))
    ]
    gain, integral = map(float, measured[:2])
    if block.error == "percent" and gain > 0 and fits(np.full(3, gain)):
        named.append(f"a pv_span that is {block.pv_span / gain:.3g} wide")
    # A choice that happens to fit a number is better evidence than a scale, which fits any.
    return named or [*_scales(block, gain, integral, fits)]


def _actions(settings: Settings) -> Array:
    return np.array([settings.kc, settings.kc / settings.ti if settings.ti else math.inf, settings.kc * settings.td])


def _scales(block: Block, gain: float, integral: float, fits: Callable[[Array], bool]) -> Iterator[str]:
    is_parallel = block.form == "parallel"
    if gain > 0 and fits(np.full(3, gain)):
        yield f'error = "percent" with a pv_span that is {block.output_span / gain:.3g} wide'
        yield "another scale on the tag " + ("pv or output" if is_parallel else "p, pv or output")
    if is_parallel and fits(np.array([gain, 1, 1])):
        yield "another scale on the tag p"
    if integral > 0 and fits(np.array([1, integral, 1])):
        yield "another scale on the tag i"
        yield f"a block that is called {integral:.3g} times as often as the period set in it (scan_time) says"
