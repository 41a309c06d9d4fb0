"""What each job does: one call of the workflow, which alone can reach the gate."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from autotuner.console import exports, run_views
from autotuner.console.job import Job
from autotuner.console.wording import outcome
from autotuner.errors import Status
from autotuner.plant.plant import Plant
from autotuner.upkeep.restore import restore as restore_entry
from autotuner.upkeep.watch import assessment_job, fitted_delays, record
from autotuner.workflow import apply as applying
from autotuner.workflow import recover as recovering
from autotuner.workflow import tune as tuning
from autotuner.workflow.context import Context
from autotuner.workflow.events import Working
from autotuner.workflow.json_model import Json
from autotuner.workflow.result_parts import VerificationKind
from autotuner.workflow.run_folder import Run

Task = Callable[[Job, Context], Awaitable[Json]]  # gives the outcome


async def tune(plant: Plant, options: tuning.TuneOptions, job: Job, context: Context) -> Json:
    await tuning.tune(plant, options, context, job.keep)
    said = "The loops are back as they were found, and no setting has been changed."
    return outcome("good", "The test is done", said) | {"status": Status.PROPOSED}


async def apply(folder: Path, job: Job, context: Context) -> Json:
    await applying.apply(run := job.keep(Run.open(folder)), context)
    verification = run.result.verification
    assert verification is not None
    if verification.kind == VerificationKind.SETPOINT:
        ending = outcome("good", "The new settings are in the PLC, and passed their test", verification.summary)
    else:
        ending = outcome("caution", "The new settings are in the PLC, but are untested", verification.summary)
    return ending | {"status": Status.APPLIED}


async def rollback(folder: Path, job: Job, context: Context) -> Json:
    await applying.rollback(job.keep(Run.open(folder)), context)
    return outcome("good", "The old settings are back") | {"status": Status.ROLLED_BACK}


async def restore(plant: Plant, entry: int, job: Job, context: Context) -> Json:
    run = await restore_entry(plant, entry, context, on_start=lambda run: [*map(job.warn, run.result.warnings)])
    return outcome("good", run.result.decision.rstrip("."))


async def recover(plant: Plant, job: Job, context: Context) -> Json:
    if said := await recovering.recover(plant, context):
        return outcome("good", "The plant is recovered", *said) | {"status": Status.ROLLED_BACK}
    return outcome("open", "There is no unfinished run on this plant")


async def forget(plant: Plant, job: Job, context: Context) -> Json:
    return outcome("open", "The unfinished run is forgotten", *recovering.forget(plant))


async def assess(plant: Plant, seconds: float, job: Job, context: Context) -> Json:
    delays = fitted_delays(plant)
    with TemporaryDirectory() as scratch:
        recording = await record(plant, context, Path(scratch), seconds)
    notes = ["The dead times are those of the latest model in the plant's history."] * any(delays)
    notes += [f"The verdicts rest on the {len(recording.time)} samples before the stop."] * context.stop.requested()
    context.events.emit(Working("judging the loops"))  # not by `compute`, since a stop ends only the recording
    healths = await context.worker.submit(assessment_job(plant, recording, delays))
    return outcome("open", "Loop health") | {"health": run_views.health(healths, notes)}


async def fit(export: exports.Export, columns: exports.Columns, job: Job, context: Context) -> Json:
    job.keep(Run.open(await context.compute("fitting the model", partial(exports.fit, export, columns))))
    return outcome("good", "A model was fitted to the data")


async def assess_export(export: exports.Export, columns: exports.Columns, job: Job, context: Context) -> Json:
    healths, notes = await context.compute("judging the loops", partial(exports.assess_loops, export, columns))
    return outcome("open", "Loop health") | {"health": run_views.health(healths, notes)}
