"""A retune cycle's entry in the history, from its start to however it ends."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from autotuner.errors import Aborted, AutotunerError, InputError, Interrupted, Refused, Status
from autotuner.upkeep.entries import Entry, found_by, with_run
from autotuner.upkeep.history import History
from autotuner.upkeep.permission import Skipped
from autotuner.workflow.result_parts import RunOutcome
from autotuner.workflow.run_folder import Run

NO_TEST = "No test was made, and nothing was changed."


class CycleRecord:
    """Its methods wait for the disk."""

    def __init__(self, history: History, now: Callable[[], datetime]) -> None:
        self._history, self._now = history, now
        self.entry = Entry(now(), "retune", Status.ABORTED, RunOutcome.RUNNING, "The cycle has not finished.")

    def begin_test(self, run: Run) -> None:
        """On record before the first write, so that a kill cannot lose it."""
        entry = replace(self.entry, tested=True, run=str(run.folder.resolve()))
        self.entry = self._history.add(entry, found_by(run, self._history.plant))

    def finish(self, run: Run | None, error: Exception | None, was_stopped: bool) -> None:
        status = error.status if isinstance(error, AutotunerError) else Status.FAILED
        problem = error and (str(error) if isinstance(error, AutotunerError) else f"An internal error: {error!r}.")
        entry = replace(self.entry, status=status, outcome=_outcome(run, error, was_stopped), summary=problem or "")
        if run:
            result, undecided = run.result, "The test gave no reason for a change."
            result.decision = result.decision or (undecided if result.experiment else NO_TEST)
            result.outcome = entry.outcome
            run.conclude(status if error else result.status, problem or None)
            entry = replace(entry, status=result.status, summary=problem or result.decision)
            entry = with_run(entry, run, self._history.plant)
        self.entry = replace(entry, ended=self._now())
        try:
            self.entry = (self._history.update if entry.number else self._history.add)(self.entry)
        except InputError as failure:
            if run:
                run.warn(str(failure))


def _outcome(run: Run | None, error: BaseException | None, was_stopped: bool) -> RunOutcome:
    if error is None or (isinstance(error, Refused) and run and run.result.status == Status.PROPOSED):
        return RunOutcome.DONE  # the proposal stands, even where writing it needs a person
    if isinstance(error, Skipped) or (isinstance(error, Aborted) and not (run and run.result.experiment)):
        return RunOutcome.SKIPPED
    if not isinstance(error, Aborted):
        return RunOutcome.FAILED
    while error and not isinstance(error, Interrupted):
        error = error.__cause__
    return RunOutcome.INTERRUPTED if error or was_stopped else RunOutcome.FAILED
