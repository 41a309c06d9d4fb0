"""Whether a block's measured period, gain and integral time are those of its plant file, in words."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from autotuner.block import Block, Native
from autotuner.model import Array
from autotuner.plant.plant import Loop, Values
from autotuner.recording import Recording
from autotuner.settings import Settings
from autotuner.workflow.block_check.causes import causes
from autotuner.workflow.block_check.factors import Fit, plausible_fits
from autotuner.workflow.block_check.period import period_bounds
from autotuner.workflow.block_check.stretch import Stretch, liveliest_stretch
from autotuner.workflow.block_check.views import OFFSET

_TOLERATED = 1.1  # halfway to the error of 20 % that has to be caught
_UNMODELLED = 0.03  # what makers' algorithms differ by
_DERIVATIVE_TOLERATED = 10.0  # it acts mostly between our samples, so only a gross excess counts
# Samples. One that runs once per sample seems a third slower if its runs and our readings keep changing places.
_SHORTEST_SEEN = 1.4


def block_mismatches(recording: Recording, loops: Sequence[Loop], blocks: Sequence[Block], values: Values) -> list[str]:
    """One message per loop that surely does not behave as declared. Too little movement gives none."""
    return [
        f"{loop.name}: {text}"
        for loop, block in zip(loops, blocks, strict=True)
        if (stretch := liveliest_stretch(recording, loop.name, loop.table.output_span))
        and (text := mismatch(stretch, block, loop.native(values), "scan_time" in loop.shown))
    ]


def mismatch(stretch: Stretch, block: Block, native: Native, shows_period: bool = False) -> str | None:
    settings = block.from_native(native)
    if not (0 < abs(settings.kc) < math.inf and settings.ti > 0):
        return None
    return _other_period(stretch, block, settings, shows_period) or _other_gains(stretch, block, native)


def _other_period(stretch: Stretch, block: Block, settings: Settings, shows_period: bool) -> str | None:
    shortest, longest = period_bounds(stretch, block, settings)
    least_seen = _SHORTEST_SEEN * stretch.sample_time
    if shortest <= max(_TOLERATED * block.scan_time, least_seen) and longest >= block.scan_time / _TOLERATED:
        return None
    period = f"{(shortest + longest) / 2:.3g}"
    if longest < least_seen:
        real, key = f"{longest:.2g} s or faster", "A shorter scan_time"
    elif longest > _TOLERATED * shortest:
        real, key = f"{shortest:.3g} to {longest:.3g} s", "A scan_time in that range"
    else:
        real, key = f"{period} s", f'scan_time = "{period}s"'
    if shows_period:
        return (
            f"its block runs every {real}, but is set to {block.scan_time:g} s (scan_time). In the PLC, make the "
            "block's period that of the task which calls it."
        )
    return f"its block runs every {real}, but the plant file has {block.scan_time:g} s. {key} would explain it."


def _other_gains(stretch: Stretch, block: Block, native: Native) -> str | None:
    declared = block.from_native(native)
    # In one band every view has to rule the file out. The narrower ones, which noise biases less, must lean that way.
    proofs, leaning = [], None
    for fits in plausible_fits(stretch, block, declared):
        sides = np.sign(fits[0].factors - 1) * (np.abs(fits[0].factors - 1) > 1 - 1 / _TOLERATED)
        leaning = sides if leaning is None else sides * (sides == leaning)
        proofs += [(fits, k) for k in np.flatnonzero(leaning) if all(_is_wrong(fit)[k] for fit in _evident(fits))]
    if not proofs:
        return None
    fits, action = min(proofs, key=lambda proof: (proof[1], _widths(proof[0][0])[proof[1]]))
    best = fits[0]
    is_known = _is_wrong(best) | (_widths(best) < 2 * (_TOLERATED - 1)) & [True, True, False]
    factors = np.where(is_known, best.factors, best.factors[0] if is_known[0] else 1.0)
    explanations = causes(block, native, factors, partial(_allows, _evident(fits)))
    rivals = {key for fit in fits if not _is_wrong(fit)[action] for key in fit.view.open_keys} - {OFFSET}
    explanations += [f"another {key}" for key in sorted(rivals - best.view.open_keys)]
    advice = (
        f"That would be explained by {', or by '.join(explanations)}."
        if explanations
        else "No one key explains that. Check form, proportional, error, time_unit, pv_span, deadband and the tags' scales."
    )
    found = " and ".join(_in_words(declared, factors, is_known))
    return f"its block has {found}, so new settings would not act as designed. {advice}"


def _in_words(declared: Settings, factors: Array, is_known: NDArray[np.bool_]) -> Iterator[str]:
    gain, integral, derivative = factors
    with np.errstate(divide="ignore", invalid="ignore"):
        ti, td = declared.ti * gain / integral, declared.td * derivative / gain
    if is_known[0]:
        yield f"a gain of {gain * declared.kc:.3g} (by the plant file, {declared.kc:.3g})"
    if is_known[1]:
        real = f"an integral time of {ti:.3g} s" if 0 < ti < math.inf else "no integral action"
        yield f"{real} (by the plant file, {declared.ti:.3g} s)"
    if is_known[2]:
        yield f"a derivative time of {td:.3g} s (by the plant file, {declared.td:.3g} s)"


def _evident(fits: Sequence[Fit]) -> list[Fit]:
    """Without the departures from the file that fit no better than the file does."""
    as_declared = min((fit.handicap for fit in fits if not fit.view.open_keys), default=math.inf)
    return [fit for fit in fits if not fit.view.open_keys or fit.handicap < as_declared]


def _is_wrong(fit: Fit) -> NDArray[np.bool_]:
    """By action: it is beyond what is tolerated, and surely not as declared."""
    (low, high), found = fit.bounds(np.ones(3)), fit.factors
    is_wrong = (found < np.minimum(low, 1 / _TOLERATED)) | (found > np.maximum(high, _TOLERATED))
    is_wrong[2] = found[2] > high[2] + _DERIVATIVE_TOLERATED
    return is_wrong


def _widths(fit: Fit) -> Array:
    low, high = fit.bounds(np.ones(3))
    return high - low


def _allows(fits: Sequence[Fit], factors: Array) -> bool:
    """Whether the outputs could have come from a block with these factors on its gain and integral action."""
    slack = _UNMODELLED * np.abs(factors)
    return any(
        ((low - slack <= fit.factors) & (fit.factors <= high + slack))[:2].all()
        for fit in fits
        for low, high in [fit.bounds(factors)]
    )
