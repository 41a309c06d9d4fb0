"""Which loops to see to first."""

from autotuner.health.result import Diagnosis, Health

# Cycles wear valves and spread to other loops, so they come before loops that merely do too little.
# A loop that could not be judged may still be bad.
WORST_FIRST: tuple[Diagnosis, ...] = (
    "stiction",
    "too-tight",
    "oscillating",
    "unresponsive",
    "saturated",
    "sluggish",
    "manual",
    "unknown",
    "healthy",
)


def urgency(health: Health) -> tuple[int, float]:
    """Sorts the worst first: by verdict, and then by a figure that does not depend on the PV's unit."""
    avoidable = None if health.harris_index is None else 1 - health.harris_index
    figures = {"stiction": health.stiction_size, "saturated": health.saturated_share, "manual": health.manual_share}
    return WORST_FIRST.index(health.verdict), -(figures.get(health.verdict, avoidable) or 0.0)
