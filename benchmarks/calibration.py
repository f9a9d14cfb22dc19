"""Ideal chips of each kind, from cold: the error beside the design's. The argument is how many of each."""

import sys

import numpy as np
from _jobs import calibrate

from aeflab.errors import AeflabError

SEEDS = range(int(sys.argv[1]) if sys.argv[1:] else 20)
CASES = [
    ("high-q,rings=10", "identical", "worst 3.0%"),
    ("fdtd,rings=5", "identical", "worst 11.5%"),
    ("high-q,rings=5", "per-ring", "median 0.30%, worst 0.5%"),
    ("fdtd,rings=5", "per-ring", "worst 2%"),
    ("high-q,rings=5,monitors=no", "per-ring", "18 of 20 at 0.5%"),
    ("high-q,rings=5,rack=second", "per-ring", "median 0.30%, worst 0.5%"),
]


def main():
    print("bench, family: chips; design (median); true error, median and worst; largest gap of measured from true;")
    print("longest bench time and wall time; least bench time over wall time (target 20)")
    for options, family, target in CASES:
        results = []
        for seed in SEEDS:
            try:
                results.append(calibrate(f"{options},seed={seed}", family=family)[0])
            except AeflabError as error:
                print(f"  seed {seed}: {error}")
        keys = ("design_error", "true", "max_rel_error", "total_bench_seconds", "wall_s")
        design, true, measured, bench_s, wall_s = np.array([[result[key] for key in keys] for result in results]).T
        print(
            f"{options:28}{family:10}{len(results):3}{np.median(design):9.3%}{np.median(true):9.3%}{true.max():9.3%}"
            f"{np.abs(measured - true).max():8.3%}{bench_s.max():7.0f} s{wall_s.max():5.1f} s"
            f"{(bench_s / wall_s).min():5.0f}x   target: {target}",
            flush=True,
        )


if __name__ == "__main__":
    main()
