"""The commands that start a simulated PLC."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from autotuner.cli import options as o
from autotuner.errors import InputError


def console(
    plants: Annotated[
        list[Path] | None, typer.Argument(metavar="[PLANT]...", help="Plant files to open.", show_default=False)
    ] = None,
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="Default: any that is free.", show_default=False)
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Set up, test, choose and apply in the browser.

    It serves this computer alone, and prints its address, which holds a token. Closing the page changes nothing.
    Ctrl-C ends the console, and restores any loop under test.

    \b
    Examples:
      autotuner console
      autotuner console plant.toml --port 8080 --no-browser
    """
    from autotuner.cli.job import Job

    with Job("console", as_json=False) as job:
        from autotuner.cli.console import run_console

        run_console(job, plants or [], port, not no_browser)


def demo(
    bench: o.BenchName = "wood-berry",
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
    """Do the whole job on a simulated PLC, in simulated time.

    The tuner talks Modbus TCP to it over loopback, as it would to a real one. Times in options are in seconds.

    \b
    Examples:
      autotuner demo
      autotuner demo ogunnaike-ray --experiment quick --controller pid
    """
    given = dict(locals())
    from autotuner.cli.job import Job

    with Job("demo", json) as job:
        from autotuner.bench import load_bench
        from autotuner.cli.demo import run_demo
        from autotuner.cli.plant_commands import say_outcome
        from autotuner.workflow.choices import Choices
        from autotuner.workflow.tune import TuneOptions

        options = TuneOptions(experiment, Choices(method, o.design_options(given)), o.names(loops), out, applies=True)
        run_demo(job, load_bench(bench, seed, job.say), options)
        say_outcome(job, can_go_on=False)


def simulate(
    bench: o.BenchName,
    modbus: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve Modbus TCP. Default: 127.0.0.1:5020; port 0 picks one."),
    ] = None,
    rtu: Annotated[
        str | None, typer.Option(metavar="PLACE", help='Serve Modbus RTU on a serial port, on "pty", or on HOST:PORT.')
    ] = None,
    opcua: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve OPC UA.")] = None,
    logix: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="Serve EtherNet/IP, as a Logix does.")] = None,
    s7: Annotated[str | None, typer.Option("--s7", metavar="HOST:PORT", help="Serve the S7 protocol.")] = None,
    plant_file: Annotated[Path | None, typer.Option(metavar="FILE", help="Write a plant file that fits.")] = None,
    speed: Annotated[
        float, typer.Option(metavar="X", help="A multiple of real time. The PLC then publishes its clock.")
    ] = 1.0,
    lockstep: Annotated[
        bool, typer.Option("--lockstep", help="Advance only when the tuner asks: as fast as it can go, and repeatable.")
    ] = False,
    heartbeat: Annotated[bool, typer.Option(help="Put the dead-man switch in the plant file.")] = True,
    security: Annotated[Literal["sign-and-encrypt", "none"], typer.Option(help="For OPC UA.")] = "sign-and-encrypt",
    username: Annotated[str | None, typer.Option(metavar="NAME", help="For OPC UA: ask for this login.")] = None,
    password_env: Annotated[
        str | None, typer.Option(metavar="NAME", help="The variable that holds its password.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a plant file that simulate did not write.")] = False,
    seed: o.Seed = 0,
    json: o.Json = False,
) -> None:
    """Serve a simulated PLC until Ctrl-C.

    The plant file appears once the PLC answers.

    \b
    Examples:
      autotuner simulate wood-berry --plant-file plant.toml --speed 200
      autotuner simulate quadruple-tank --plant-file plant.toml --lockstep
      autotuner simulate bench.toml --opcua 127.0.0.1:4840 --plant-file plant.toml
    """
    from autotuner.cli.job import Job

    with Job("simulate", json) as job:
        from autotuner.bench import load_bench, serve
        from autotuner.cli.simulate import at_speed, require_replaceable, serve_until_stopped
        from autotuner.workflow.context import Stop

        if lockstep and speed != 1:
            raise InputError("In lockstep the tuner sets the speed. Leave out --speed or --lockstep.")
        if plant_file and not force:
            require_replaceable(plant_file)
        serving = serve(
            at_speed(load_bench(bench, seed, job.say), speed),
            modbus=modbus or (None if rtu or opcua or logix or s7 else "127.0.0.1:5020"),
            rtu=rtu,
            opcua=opcua,
            logix=logix,
            s7=s7,
            speed=speed,
            lockstep=lockstep,
            encrypt=security != "none",
            username=username,
            password_env=password_env,
        )
        stop = Stop()
        job.wait_for(serve_until_stopped(job, serving, plant_file, heartbeat, stop), stop)
