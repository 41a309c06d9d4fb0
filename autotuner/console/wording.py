"""The workflow's words, for a person with buttons in place of a command line."""

import re

from autotuner.errors import Aborted, AutotunerError, NeedsPerson, NoConnection, Refused, Status
from autotuner.experiments.messages import Progress
from autotuner.workflow.json_model import Json

_BUTTONS = (
    (r"Ctrl-C stops it", "Stop ends it"),
    (r"Run `autotuner recover [^`]*` first", "Press Recover first"),
    (r"(?:run )?`(?:autotuner recover )?--forget`", "press Forget"),
    (r"(?:run )?`autotuner recover --force`", "press Recover"),
    (r"run `autotuner recover`", "press Recover"),
    (r"`autotuner recover`", "Recover"),
    (r"Use `autotuner apply` when", "Apply them when"),
    (r" Use --yes to [^.]*\.", ""),
    (r"Pick with --loops", "Choose fewer"),
    (r"Use --controller pi\b", "Choose PI"),
    (r"\braise ms\b", "move the slider toward Brisk"),
)
_STAGES = {
    "watching": "Recording; nothing is written",
    "listening": "Measuring the noise",
    "stage 1": "First relay test",
    "stage 2": "Second relay test",
    "round": "Relay test",
    "probing": "Bump test",
    "all relays": "Relay test of all loops",
    "setpoint relays": "Moving the setpoints",
    "verify": "Verifying with a setpoint move",
    "restoring": "Restoring the loops",
    "settling": "Watching the loops settle",
}


def for_page(text: str) -> str:
    for pattern, words in _BUTTONS:
        text = re.sub(pattern, words, text)
    return text


def stage_in_words(progress: Progress) -> str:
    name = _STAGES.get(progress.stage.value, progress.stage.value.capitalize())
    return name + f", round {progress.round}" * bool(progress.round) + f": {progress.loop}" * bool(progress.loop)


def outcome(tone: str, headline: str, *lines: str) -> Json:
    """tone is good, open, caution or bad, as in the report."""
    return {"tone": tone, "headline": headline, "text": for_page("\n".join(lines))}


def outcome_of(error: AutotunerError) -> Json:
    if isinstance(error, NeedsPerson):
        return outcome("bad", "The plant needs you now", str(error))
    if error.status == Status.ROLLED_BACK:
        return outcome("caution", "The new settings were taken back", str(error))
    headlines = ((Aborted, "Stopped"), (Refused, "Refused"), (NoConnection, "No connection"))
    return outcome("caution", next((x for kind, x in headlines if isinstance(error, kind)), "Not done"), str(error))
