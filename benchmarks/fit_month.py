"""`fit` on a simulated month at 10 s, with five changes a loop and with none. Linux only, for the peak memory.

python -m benchmarks.fit_month [--seeds N] [--first-seed N]

The error is that of the worst gain in a month. Time and memory are the whole command's, for the largest site.
"""

import argparse
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from autotuner.errors import Refused
from autotuner.identify import identify
from autotuner.identify.stretches import joined, select_stretches
from autotuner.recording import ProcessData
from benchmarks.operation import SITES, Site, operate, write_export

TARGET = 0.15
_MEASURED_COMMAND = """
import re, sys, time
from autotuner.cli.app import run
assert run(sys.argv[1:]) == 0
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def gain_error(site: Site, data: ProcessData) -> float:
    """Infinite for a refusal or a doubt. A curved valve is judged where it worked on average."""
    try:
        selection = select_stretches(data)
        found = identify(used := joined(data, selection.spans))
    except Refused:
        return np.inf
    if selection.doubts or found.doubts:
        return np.inf
    true = np.array(site.gains) * np.exp(site.bend * (used.inputs.mean(axis=0) - 50))
    gains = np.array([[element.gain for element in row] for row in found.model.elements])
    if np.isinf(site.lag):  # a level may be reported as a very long lag, so its rate is read where a controller works
        s = 1j / (10 * site.delay)
        gains = np.sign(gains) * np.abs(s * found.model.response(s))
    return float(np.abs(gains / true - 1).max())


def is_refused(data: ProcessData) -> bool:
    try:
        select_stretches(data)
    except Refused:
        return True
    return False


def cost(data: ProcessData) -> tuple[float, float]:
    """CPU seconds and peak MB, from starting Python to the written report."""
    with TemporaryDirectory() as folder:
        arguments = write_export(Path(folder, "month.csv"), data)
        command = [sys.executable, "-c", _MEASURED_COMMAND, "fit", *arguments, "--out", str(Path(folder, "run"))]
        seconds, kilobytes = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]
    return float(seconds), int(kilobytes) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=1000)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    print("| Site | Within 15 % | Error: median, worst | Refused without changes |")
    print("|---|---|---|---|")
    for name, site in SITES.items():
        errors = np.array([gain_error(site, operate(site, seed)[0]) for seed in seeds])
        refused = sum(is_refused(operate(site, seed, changes=0)[0]) for seed in seeds)
        print(
            f"| {name} | {(errors <= TARGET).sum()} of {len(seeds)} | {np.median(errors):.0%}, {errors.max():.0%} "
            f"| {refused} of {len(seeds)} |",
            flush=True,
        )
    seconds, megabytes = cost(operate(max(SITES.values(), key=lambda site: np.size(site.gains)), seeds[0])[0])
    print(f"\nThe whole command: {seconds:.0f} s of CPU and {megabytes:.0f} MB")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
