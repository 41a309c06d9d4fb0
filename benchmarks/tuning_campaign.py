"""Tunes seeded random plants end to end, and judges the settings that the PLC ends up with on the true plant.

python -m benchmarks.tuning_campaign [--rough] [--plants 100] [--first-seed 1000] [--noise 1,5] [--jobs 2]
"""

import argparse
import json
import math
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from autotuner.analysis import performance, robustness
from autotuner.settings import Settings
from benchmarks.bench_rig import BenchRig
from benchmarks.random_plants import random_bench
from benchmarks.rough_plants import RUN_IN, rough_bench
from benchmarks.step_baseline import step_test
from benchmarks.truth import MS, best_design, loop_model, past_limits, time_scale, true_blocks

BASELINE = "step test"
AFTERWARDS = 3  # T0 for which the limits are still watched


def one_plant(seed: int, noise: float | None, experiments: list[str]) -> list[dict]:
    """A calm plant with this factor on its noise, or with None a rough one."""
    bench = rough_bench(seed) if noise is None else random_bench(seed, noise)
    model, blocks, t0 = loop_model(bench), true_blocks(bench), time_scale(bench)
    least_iae = best_design(bench).analysis.performance.load_iae
    rows = []
    for experiment in experiments:
        if experiment == "closed-loop" and any(loop.mode != "auto" for loop in bench.spec.loops):
            continue
        cpu = time.process_time()
        with tempfile.TemporaryDirectory() as folder:
            os.environ["AUTOTUNER_HOME"] = folder
            rig = BenchRig(bench, Path(folder))
            plc = rig.plc
            plc.advance_to(started := RUN_IN * t0 * (noise is None))
            status = step_test(bench, plc, MS) if experiment == BASELINE else rig.tune(experiment, apply=True)
        total = plc.time - started
        plc.advance_to(plc.time + AFTERWARDS * t0)
        settings = [Settings(*loop.settings) for loop in plc.loops]
        peaks = robustness(model, settings, blocks)
        outcome = rig.result["status"] if rig.run else "refused" if status else "applied"
        rows.append(
            {
                "seed": seed,
                "plant": bench.description,
                "experiment": experiment,
                "loops": model.size,
                "status": outcome,
                "exit": status,
                "error": str(rig.error) if status else None,
                "ms": peaks.ms if peaks.stable else math.inf,
                "iae": performance(model, settings, blocks).load_iae / least_iae
                if peaks.stable and outcome == "applied"
                else math.inf,
                "experiment_time": (rig.result["experiment"]["duration"] if rig.run else total) / t0,
                "time": total / t0,
                "past_limits": past_limits(plc, bench),
                "cpu": time.process_time() - cpu,
            }
        )
    return rows


def _applied(runs: list[dict]) -> list[dict]:
    return [row for row in runs if row["status"] == "applied"]


def _is_well_tuned(row: dict) -> bool:
    return not row["error"] and row["ms"] <= 1.95 and row["iae"] <= 1.25


def _iae(runs: list[dict], percentile: float) -> str:
    ratio = np.percentile([row["iae"] for row in _applied(runs)] or [math.nan], percentile, method="higher")
    return "unstable" if math.isinf(ratio) else f"{ratio:.3f}"


def _times(runs: list[dict], key: str, sizes: range) -> str:
    times = ([row[key] for row in _applied(runs) if row["loops"] == size] for size in sizes)
    return ", ".join(f"{np.median(one):.1f}" if one else "-" for one in times)


CALM_COLUMNS = {
    "Plants": len,
    "Refused": lambda runs: len(runs) - len(_applied(runs)),
    "Unstable": lambda runs: sum(math.isinf(row["ms"]) for row in runs),
    "True Ms <= 1.87": lambda runs: f"{sum(row['ms'] <= 1.87 for row in _applied(runs))} of {len(_applied(runs))}",
    "IAE ratio: median": partial(_iae, percentile=50),
    "95th percentile": partial(_iae, percentile=95),
    "PV past a limit": lambda runs: sum(bool(row["past_limits"]) for row in runs),
    "Median time in T0: 2, 3, 4 loops": partial(_times, key="experiment_time", sizes=range(2, 5)),
}
ROUGH_COLUMNS = {
    "Plants": len,
    "Tuned well": lambda runs: sum(map(_is_well_tuned, runs)),
    "Applied": lambda runs: len(_applied(runs)),
    "Rolled back": lambda runs: sum(row["status"] == "rolled-back" for row in runs),
    "Refused or aborted": lambda runs: sum(row["status"] not in ("applied", "rolled-back") for row in runs),
    "Exit 4": lambda runs: sum(row["exit"] == 4 for row in runs),
    "Applied with Ms above 2.4": lambda runs: sum(row["ms"] > 2.4 for row in _applied(runs)),
    "IAE ratio: median": partial(_iae, percentile=50),
    "Past a limit": lambda runs: sum(bool(row["past_limits"]) for row in runs),
    "Median time in T0: 1, 2, 3, 4 loops": partial(_times, key="time", sizes=range(1, 5)),
}


def table(rows: list[dict], columns: dict) -> str:
    lines = [f"| Experiment | {' | '.join(columns)} |", "|---|" + "--:|" * len(columns)]
    for experiment in sorted({row["experiment"] for row in rows}, key=[row["experiment"] for row in rows].index):
        runs = [row for row in rows if row["experiment"] == experiment]
        lines.append(f"| {experiment} | {' | '.join(str(figure(runs)) for figure in columns.values())} |")
    return "\n".join(lines)


def by_trait(rows: list[dict]) -> str:
    """How many plants of each kind were tuned well."""
    traits = sorted({trait for row in rows for trait in row["plant"].split(", ")})

    def share(trait: str, runs: list[dict]) -> str:
        having = [row for row in runs if trait in row["plant"].split(", ")]
        return f"{sum(map(_is_well_tuned, having))} of {len(having)}"

    return table(rows, {trait: partial(share, trait) for trait in traits})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rough", action="store_true", help="disturbed plants with worn valves, in place of calm ones")
    parser.add_argument("--plants", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=1000, help="seeds below 1000 are for development")
    parser.add_argument("--noise", default="1,5", help="factors on the noise, one table each")
    parser.add_argument("--experiments", default=f"mra,quick,closed-loop,{BASELINE}")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--rows", type=Path, help="also append each run to this file, as a line of JSON")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.plants)
    with ProcessPoolExecutor(options.jobs) as pool:
        for noise in [None] if options.rough else map(float, options.noise.split(",")):
            rows, started = [], time.monotonic()
            for more in pool.map(partial(one_plant, noise=noise, experiments=options.experiments.split(",")), seeds):
                rows += more
                if options.rows:
                    with options.rows.open("a") as file:
                        file.writelines(json.dumps(row) + "\n" for row in more)
            title = f"Seeds {seeds[0]} to {seeds[-1]}, {'rough' if options.rough else f'noise x {noise:g}'}"
            tables = [table(rows, ROUGH_COLUMNS), by_trait(rows)] if options.rough else [table(rows, CALM_COLUMNS)]
            cpu = sum(row["cpu"] for row in rows)
            took = f"{(time.monotonic() - started) / 60:.1f} min, and {cpu / 60:.1f} min of CPU in the runs"
            print("", title, *tables, took, sep="\n\n", flush=True)


if __name__ == "__main__":
    main()
