"""Stretches of a long record, put end to end as if the load had not changed in between."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from autotuner.model import Array

_SETTLED_SHARE = 0.08  # of a stretch: well within the calm at either end, and enough rows to average out noise


def closed_up(values: Array, joins: Sequence[int]) -> Array:
    """Each stretch shifted to begin at the level at which the one before it ended. `joins` are their first rows."""
    if not joins:
        return values
    stretches = np.split(values.astype(float), joins[1:])
    for before, after in pairwise(stretches):
        ending, beginning = before[np.isfinite(before)], after[np.isfinite(after)]
        if ending.size and beginning.size:
            count = max(round(_SETTLED_SHARE * min(ending.size, beginning.size)), 1)
            after += ending[-count:].mean() - beginning[:count].mean()
    return np.concatenate(stretches)
