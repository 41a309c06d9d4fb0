"""Whether the plant can have been running on its present settings, as the plant file reads them."""

from collections.abc import Sequence
from dataclasses import replace

from autotuner.analysis import is_stable
from autotuner.block import Block
from autotuner.model import Model
from autotuner.settings import Settings


def unbelievable_settings(
    model: Model, settings: Sequence[Settings], blocks: Sequence[Block] | None, manual: Sequence[int]
) -> list[str]:
    """The plant was running on these. If they would be unstable even when much gentler, they are misread.

    A level that hunts needs a longer integral time, and is no better for less gain.
    """
    gentler = [replace(one, kc=one.kc / 4, ti=2 * one.ti) for one in settings]
    if is_stable(model, gentler, blocks, manual):
        return []
    everyone = range(model.size)
    alone = [
        k
        for k in everyone
        if k not in manual and not is_stable(model, gentler, blocks, [j for j in everyone if j != k])
    ]
    return [
        f"{model.outputs[k]}: as the plant file reads them, its present settings (kc {settings[k].kc:.3g}, ti "
        f"{settings[k].ti:.3g} s, td {settings[k].td:.3g} s) are wildly unstable, yet the plant was running on them. "
        "Check the controller's form, proportional, error and time_unit."
        for k in alone
    ]
