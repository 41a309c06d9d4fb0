"""Applies settings to rough plants that may have changed since they were designed, and sees which are rolled back.

python -m benchmarks.verification [--plants 80] [--first-seed 4000] [--jobs 2]

The true model and valves stand in for the fit, so this measures the verification alone.
"""

import argparse
import math
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from autotuner.analysis import robustness
from autotuner.bench import Bench
from autotuner.model import Model
from autotuner.settings import Settings
from autotuner.workflow.result_parts import FitSummary
from autotuner.workflow.session import Session
from autotuner.workflow.transaction import Transaction
from benchmarks.bench_rig import BenchRig
from benchmarks.rough_plants import RUN_IN, rough_bench
from benchmarks.truth import best_design, loop_model, past_limits, time_scale, true_blocks, true_noise

GOOD, BAD = 1.9, 2.5  # true Ms
_CHANGES = ((0.85, 1.1), (0.85, 1.1)), ((1.4, 2.2), (1.0, 1.0)), ((1.1, 1.6), (1.2, 1.6))  # of gains, of dead times


def changed(model: Model, gain: float, delay: float) -> Model:
    rows = [
        [replace(x, numerator=tuple(gain * n for n in x.numerator), delay=delay * x.delay) for x in row]
        for row in model.elements
    ]
    return replace(model, elements=rows)


def true_fit(bench: Bench) -> FitSummary:
    valves = [
        {
            "band": loop.stiction or loop.backlash / 2,
            "trail": 1 - (loop.slip or 0) / loop.stiction if loop.stiction else 1.0,
            "reach": 100 * bench.sample_time / loop.stroke_time if loop.stroke_time else None,
        }
        for loop in bench.spec.loops
    ]
    return FitSummary(noise=true_noise(bench), valves=valves)


async def apply(rig: BenchRig, settings: list[Settings]) -> None:
    async with rig.context.link(rig.plant) as link:
        with closing(Session(link, rig.context, rig.folder)) as session:
            pairs = zip(rig.plant.loops, settings, strict=True)
            wanted = {loop.name: loop.block(link.encodings).encode(one) for loop, one in pairs}
            await Transaction(session, wanted, loop_model(rig.bench), true_fit(rig.bench)).run(await session.look())


def one_plant(seed: int) -> list[dict]:
    bench, random, rows = rough_bench(seed), np.random.default_rng(seed), []
    if any(loop.mode != "auto" for loop in bench.spec.loops):
        return []
    settings, t0 = [*best_design(bench).settings], time_scale(bench)
    for gains, delays in _CHANGES:
        gain, delay = random.uniform(*gains), random.uniform(*delays)
        truth = loop_model(replace(bench, model=changed(bench.model, gain, delay)))
        peaks = robustness(truth, settings, true_blocks(bench))
        with tempfile.TemporaryDirectory() as folder:
            os.environ["AUTOTUNER_HOME"] = folder
            rig = BenchRig(bench, Path(folder))
            rig.plc.advance_to(RUN_IN * t0)
            rig.plc.change_process(gain, delay)
            status = rig.do(apply(rig, settings))
        rows.append(
            {
                "seed": seed,
                "ms": peaks.ms if peaks.stable else math.inf,
                "error": str(rig.error)[:200] if status else None,
                "past_limits": past_limits(rig.plc, bench),
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=80, help="those with a loop in manual are left out")
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first_seed, options.first_seed + options.plants)
        rows = [row for plant in pool.map(one_plant, seeds) for row in plant]
    print("| True Ms | Applies | Rolled back | Past a limit |\n|---|--:|--:|--:|")
    for title, low, high in ((f"Below {GOOD}", 0, GOOD), ("Between", GOOD, BAD), (f"Above {BAD}", BAD, math.inf)):
        runs = [row for row in rows if low < row["ms"] <= high]
        undone, past = (sum(bool(row[key]) for row in runs) for key in ("error", "past_limits"))
        print(f"| {title} | {len(runs)} | {undone} | {past} |")
    print(*(row for row in rows if (row["ms"] <= GOOD if row["error"] else row["ms"] > BAD)), sep="\n")


if __name__ == "__main__":
    main()
