"""The commands that write to a plant."""

from typing import TYPE_CHECKING, Annotated

import typer

from autotuner.cli import options as o
from autotuner.errors import Status

if TYPE_CHECKING:
    from autotuner.cli.job import Job


def tune(
    plant: o.PlantFile,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Start the experiment without asking.")] = False,
    apply: Annotated[bool, typer.Option("--apply", help="Also write and verify the settings without asking.")] = False,
    experiment: o.Experiment = "mra",
    loops: o.Loops = None,
    method: o.Method = "robust",
    controller: o.Controller = None,
    ms: o.Ms = 1.7,
    objective: o.Objective = "load",
    lambdas: o.Lambdas = None,
    gamma: o.Gamma = None,
    ti_divisor: o.TiDivisor = 1.2,
    out: o.Out = None,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Run an experiment, fit a model and propose settings.

    Times in options are in seconds. Ctrl-C stops the run and restores the loops.

    \b
    Examples:
      autotuner tune plant.toml
      autotuner tune plant.toml --experiment closed-loop --loops top,bottom
      autotuner tune plant.toml --yes --apply --controller pid --ms 1.5
    """
    given = dict(locals())
    from autotuner.cli.job import Job

    with Job("tune", json) as job:
        from autotuner.cli.person import Person
        from autotuner.plant.file import load_plant
        from autotuner.workflow import tune as workflow
        from autotuner.workflow.choices import Choices
        from autotuner.workflow.context import Context
        from autotuner.workflow.plan import PlanKind
        from autotuner.workflow.workers import ProcessWorker

        loaded = job.plant = load_plant(plant)
        options = workflow.TuneOptions(experiment, Choices(method, o.design_options(given)), o.names(loops), out, apply)
        person = Person(job, [PlanKind.EXPERIMENT] * yes + [PlanKind.SETTINGS] * apply, asks=not yes)
        with ProcessWorker() as worker:
            context = Context(person, worker, events=job.events)
            job.wait_for(workflow.tune(loaded, options, context, job.keep), context.stop)
        say_outcome(job)


def say_outcome(job: "Job", can_go_on: bool = True) -> None:
    result = job.result
    if result.status == Status.APPLIED:
        assert result.verification is not None
        job.say(f"Applied. {result.verification.summary}")
        job.say(*[f"To undo it: autotuner rollback {result.run}"] * can_go_on)
    elif result.status == Status.PROPOSED:
        job.say(f"No setting was changed. To write these: autotuner apply {result.run}")


def apply(run: o.RunFolder, yes: o.Yes = False, json: o.Json = False) -> None:
    """Write a run's settings to its plant, and verify them.

    They are written for all loops or for none, and the old ones go back if the verification fails.

    \b
    Example:
      autotuner apply runs/20260105-093000-column
    """
    from autotuner.cli.job import Job

    with Job("apply", json) as job:
        from autotuner.cli.person import Person
        from autotuner.workflow import apply as workflow
        from autotuner.workflow.context import Context
        from autotuner.workflow.plan import PlanKind
        from autotuner.workflow.run_folder import Run
        from autotuner.workflow.workers import ProcessWorker

        opened = job.keep(Run.open(run))
        with ProcessWorker() as worker:
            context = Context(Person(job, [PlanKind.SETTINGS] * yes), worker, events=job.events)
            job.wait_for(workflow.apply(opened, context), context.stop)
        say_outcome(job)


def rollback(run: o.RunFolder, yes: o.Yes = False, json: o.Json = False) -> None:
    """Put back the settings that a run replaced.

    \b
    Example:
      autotuner rollback runs/20260105-093000-column
    """
    from autotuner.cli.job import Job

    with Job("rollback", json) as job:
        from autotuner.cli.person import Person
        from autotuner.workflow import apply as workflow
        from autotuner.workflow.context import Context
        from autotuner.workflow.plan import PlanKind
        from autotuner.workflow.run_folder import Run

        context = Context(Person(job, [PlanKind.SETTINGS] * yes), events=job.events)
        job.wait_for(workflow.rollback(job.keep(Run.open(run)), context), context.stop)
        job.say("The old settings are back.")


def recover(
    plant: o.PlantFile,
    yes: o.Yes = False,
    force: Annotated[bool, typer.Option("--force", help="Recover even if the plant's state has changed.")] = False,
    forget: Annotated[bool, typer.Option("--forget", help="Write nothing, and drop the unfinished run.")] = False,
    json: o.Json = False,
) -> None:
    """Put the loops back after a run was killed or lost its PLC.

    Whatever an operator has changed since stays as it is. After a PLC restart, a long absence or a shutdown, it
    shows the present state and asks; --yes alone then writes nothing.

    \b
    Example:
      autotuner recover plant.toml
    """
    from autotuner.cli.job import Job

    with Job("recover", json) as job:
        from autotuner.cli.person import Person
        from autotuner.plant.file import load_plant
        from autotuner.workflow import recover as workflow
        from autotuner.workflow.context import Context
        from autotuner.workflow.plan import PlanKind

        job.plant = load_plant(plant)
        if forget:
            job.output["recovered"] = said = workflow.forget(job.plant)
            job.say(*said or ["There is no unfinished run on this plant."])
            return
        allowed = [PlanKind.RECOVERY] * (yes or force) + [PlanKind.STALE_RECOVERY] * force
        context = Context(Person(job, allowed, asks=not yes), events=job.events)
        said = job.wait_for(workflow.recover(job.plant, context), context.stop)
        job.result.status, job.output["recovered"] = Status.ROLLED_BACK if said else Status.UNCHANGED, said
        job.say(*said or ["There is no unfinished run on this plant."])
