"""A seeded campaign of faults at random points of runs, judged by the virtual chip's true values.

python benchmarks/faults.py [--faults 3000] [--first 0] [--seed 0] [--kind fibre_loss] [--keep FILE] [--cpu-minutes M]

With --keep, each run is noted in FILE, those that it has already are left out, and the totals cover all of them. So the
campaign can be run in slices, with --first, --jobs, --racks or --cpu-minutes.
It sends signals and forks, so it needs Linux or macOS.
"""

import argparse
import json
import math
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from _faults import instrument_faults, pc_faults
from _faults.jobs import RACKS, WHOLE_RACKS, CountingClock, Setup, baseline, procedure_for
from _faults.judge import Judge
from _faults.trial import BREACHES, Scene, Trial

from aeflab import open_bench
from aeflab.errors import AeflabError
from aeflab_procedures import run
from aeflab_sim.backend import SimulatedBackend

KINDS = (*instrument_faults.KINDS, *pc_faults.KINDS)
# A survey costs a tenth of the others, and meets the same drivers and the same ways out.
JOB_SHARES = {"survey": 0.86, "softmax": 0.07, "calibrate": 0.07}
RACK_WEIGHTS = {"rack=daq": 0.5, "rack=scope": 0.5}  # these cost several times as much to simulate
TYPICAL_SHARE, LEFTOVER_SHARE, RESUMED_SHARE = 0.3, 0.3, 0.2
_HANG_S = 900.0  # of bench time, beyond a clean run


class HangError(BaseException):
    pass


def draw(number: int, random: np.random.Generator, kind: str | None, job: str | None) -> Trial:
    """Each 44 numbers in a row hold every kind of fault, passing and lasting."""
    kind, lasting = kind or KINDS[number // 2 % len(KINDS)], bool(number % 2)
    drawn_job = str(random.choice(list(JOB_SHARES), p=list(JOB_SHARES.values())))
    if pc_faults.KINDS.get(kind) in pc_faults.IN_OWN_CODE:
        drawn_job = "survey"
    elif kind == "fibre_loss" and drawn_job == "survey":  # a survey would rightly report the lower power
        drawn_job = str(random.choice(["softmax", "calibrate"]))
    racks = RACKS if drawn_job == "survey" and kind != "tec_runaway" else WHOLE_RACKS
    weights = np.array([RACK_WEIGHTS.get(rack.split(",")[0], 1.0) for rack in racks])
    rack = int(random.choice(len(racks), p=weights / weights.sum()))
    setup = Setup(racks[rack], "typical" if random.random() < TYPICAL_SHARE else "ideal", seed=rack)
    left_by_somebody = random.random() < LEFTOVER_SHARE or kind == "leftover_settings"
    return Trial(number, kind, lasting, job or drawn_job, setup, left_by_somebody)


def trial(number: int, seed: int = 0, kind: str | None = None, job: str | None = None, rack: str = "") -> Trial:
    random = np.random.default_rng([seed, number])
    result = draw(number, random, kind, job)
    result.setup = Setup(rack) if rack else result.setup
    clean, config = baseline(result.job, result.setup), result.setup.config(left_by_somebody=result.left_by_somebody)
    procedure, clock = procedure_for(result.job, result.setup), CountingClock()

    def give_up_if_late() -> None:
        if clock.now() > clean.end_s + _HANG_S:
            clock.at_each_wait.remove(give_up_if_late)
            raise HangError

    clock.at_each_wait.append(give_up_if_late)
    with tempfile.TemporaryDirectory() as out:
        with ExitStack() as undo:
            bench = open_bench(config, backend=SimulatedBackend(config, clock))
            scene = Scene(result, clean, bench, procedure, Path(out), random, undo)
            pc_faults.KINDS.get(result.kind, instrument_faults.inject)(scene)
            _run(scene)
        clock.at_each_wait.clear()
        Judge(scene).judge(resume=random.random() < RESUMED_SHARE)
    return result


def _run(scene: Scene) -> None:
    result = scene.trial
    try:
        with scene.bench:
            run(scene.procedure, scene.bench, out=scene.out)
        result.ending = "finished"
    except HangError:
        result.require(False, "hang", f"{_HANG_S:g} s longer than a clean run")
    except BaseException as error:
        if isinstance(error, KeyboardInterrupt) and "signal" not in result.fault:
            raise
        result.ending, result.message = "stopped", "\n".join([str(error), *getattr(error, "__notes__", [])])
        result.require(isinstance(error, (AeflabError, KeyboardInterrupt, *scene.errors)), "no cause", repr(error))


def report(runs: list[dict[str, Any]]) -> None:
    endings = Counter((each["kind"], each["lasting"], each["ending"]) for each in runs)
    print(f"{'fault':22}{'passing: finished':>18}{'stopped':>9}{'lasting: finished':>19}{'stopped':>9}")
    for kind in (kind for kind in KINDS if any(each["kind"] == kind for each in runs)):
        counts = [endings[kind, lasting, ending] for lasting in (False, True) for ending in ("finished", "stopped")]
        print(f"{kind:22}{counts[0]:18}{counts[1]:9}{counts[2]:19}{counts[3]:9}")
    print(f"\n{len(runs)} runs, in {sum(each['struck'] for each in runs)} of which the fault struck before the end.")
    print(f"{sum(each['left_by_somebody'] for each in runs)} began with somebody else's settings.")
    print(f"{sum('resumed' in each['fault'] for each in runs)} were resumed afterwards.")
    for values in ([each["job"] for each in runs], *([e["setup"][key] for e in runs] for key in ("realism", "rack"))):
        print(", ".join(f"{name}: {count}" for name, count in Counter(values).most_common()))
    print(f"\n{'breach':22}{'runs':>6}{'target':>8}")
    for breach in BREACHES:
        print(f"{breach:22}{sum(breach in dict(each['breaches']) for each in runs):6}{0:8}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--faults", 3000), ("--first", 0), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    parser.add_argument("--kind", choices=KINDS, help="only this kind of fault")
    parser.add_argument("--jobs", nargs="+", choices=JOB_SHARES, default=JOB_SHARES, help="leave out the others' runs")
    parser.add_argument("--racks", nargs="+", choices=RACKS, default=RACKS, help="likewise")
    parser.add_argument("--keep", type=Path, help="a file of the runs so far, one JSON object a line")
    parser.add_argument("--cpu-minutes", type=float, default=math.inf, help="begin no run after this long")
    options = parser.parse_args()
    kept = options.keep.read_text(encoding="utf-8").splitlines() if options.keep and options.keep.exists() else []
    runs = [json.loads(line) for line in kept]
    done = {each["number"] for each in runs if (each["seed"], each["only"]) == (options.seed, options.kind)}
    for number in range(options.first, options.first + options.faults):
        if number in done or (start_s := time.process_time()) > 60 * options.cpu_minutes:
            continue
        drawn = draw(number, np.random.default_rng([options.seed, number]), options.kind, None)
        if drawn.job not in options.jobs or drawn.setup.rack not in options.racks:
            continue
        result = trial(number, options.seed, options.kind)
        cost_s = round(time.process_time() - start_s, 3)
        runs.append({"seed": options.seed, "only": options.kind, "cpu_s": cost_s, **asdict(result)})
        if options.keep:
            with options.keep.open("a", encoding="utf-8") as file:
                file.write(json.dumps(runs[-1]) + "\n")
        if result.breaches:
            print(result, flush=True)
    report(runs)
    raise SystemExit(any(each["breaches"] for each in runs))


if __name__ == "__main__":
    main()
