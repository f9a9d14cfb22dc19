"""The four topologies side by side, on ideal chips. The argument is how many seeds; shared cascades get one."""

import math
import sys

import numpy as np
from _jobs import attention_rows, timed

from aeflab import open_bench
from aeflab.errors import AeflabError
from aeflab_procedures import Calibrate, Softmax
from aeflab_sim.truth import true_max_rel_error

SEEDS = int(sys.argv[1]) if sys.argv[1:] else 10
CASES = [
    ("rings=5", SEEDS, 200),
    ("rings=5,channels=8,topology=wdm", SEEDS, 200),
    ("rings=5,channels=8,topology=wdm,interference=yes", SEEDS, 200),
    ("rings=5,channels=8,topology=splitter", SEEDS, 200),
    ("rings=5,channels=4,topology=shared", 1, 30),
    ("rings=5,channels=8,topology=shared,laser=keysight-n777x", 1, 30),
]


def trial(options, rows):
    with open_bench(f"sim:high-q,{options}") as bench:
        calibrated, calibration = timed(Calibrate(tolerance=1.0), bench)
        errors = [true_max_rel_error(bench.backend, calibration, others_at=at) for at in (None, calibration.range_l)]
        result = timed(Softmax(calibration=calibration, logits=attention_rows(rows)), bench)[0]
    loss_db, times_s = (
        10 * math.log10(calibration.scales.max()),
        [calibrated[k] for k in ("total_bench_seconds", "wall_s")],
    )
    return loss_db, *errors, result["row_error"]["p95"], *times_s, -result["rows_per_second"]


def main():
    print("bench: chips; and at worst: loss at I = L; true error with the other channels moving, and held at I = L;")
    print("p95 row error; the calibration's bench time from cold, and wall time; rows a bench second")
    for options, seeds, rows in CASES:
        figures = []
        for seed in range(seeds):
            try:
                figures.append(trial(f"{options},seed={seed}", rows))
            except AeflabError as error:
                print(f"  seed {seed}: {error}")
        if figures:
            loss_db, moving, held, p95, bench_s, wall_s, rate = np.max(figures, axis=0)
            print(f"{options:56}{len(figures):3}{loss_db:5.0f} dB{moving:8.2%}{held:9.2%}{p95:7.2%}", end="")
            print(f"{bench_s:7.0f} s{wall_s:6.1f} s{-rate:8.3g}", flush=True)


if __name__ == "__main__":
    main()
